"""``gmmct batch``."""

import dataclasses
import functools
import hashlib
import itertools
import json
import os
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from tqdm import tqdm

from ..config import Config, options_of
from . import options, paths
from .messages import explain, say, showing_notes, shows_progress
from .options import PATH

if TYPE_CHECKING:
    import numpy as np

    from .batch_plan import FileJob

Recolor = Callable[["np.ndarray"], "np.ndarray"]

_IN_FLIGHT = 2  # pictures being read ahead, and as many being written behind


@click.command()
@click.argument("folder", type=PATH)
@click.argument("example", type=PATH, required=False)
@options.output_option("The folder for the results, which mirrors FOLDER.")
@click.option("--look", type=PATH, help="Apply this look or .cube file, in place of a transfer to EXAMPLE.")
@click.option("--format", "extension", metavar="EXTENSION", help="png, jpg, tif, ...  [default: as each input]")
@click.option("--redo", is_flag=True, help="Also write the results that already exist.")
@options.method_options
@options.keep_space_option
@options.run_options
def batch(folder: Path, example: Path | None, output: Path, look: Path | None, **flags: Any) -> int:
    """Recolor every picture under FOLDER with one EXAMPLE or one look.

    A second run goes on where the first stopped. Under torchrun, the processes share the files.
    """
    from ..files import atomic
    from ..files.writing import format_of
    from .batch_plan import plan

    config = options.config_from(flags)
    if (example is None) == (look is None):
        raise ValueError("give either an EXAMPLE or --look")
    if look and (options_of(config) != options_of(Config()) or flags["example_mask"]):
        raise ValueError("a look's options are fixed when it is fitted; give them to 'gmmct look fit'")
    suffix = flags["extension"] and "." + flags["extension"].lstrip(".").lower()
    if suffix:
        format_of(f"--format *{suffix}")
    others = [path for path in (example, look, flags["example_mask"]) if path]
    settings = _described(config, flags["keep_space"]) + "".join(
        hashlib.sha256(path.read_bytes()).hexdigest() for path in others
    )
    jobs = plan(folder, output, suffix, settings, others)

    rank, processes = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    mine = jobs[rank::processes]
    recolor, bytes_per_pixel = _prepare(example, look, config, flags)
    read = functools.partial(paths.read_source, keep_space=flags["keep_space"], bytes_per_pixel=bytes_per_pixel)
    output.mkdir(parents=True, exist_ok=True)
    atomic.check_writable(output / jobs[0].output.name)
    atomic.remove_drafts(job.output for job in mine)
    todo = [job for job in mine if flags["redo"] or not job.is_done()]

    store = _meet() if processes > 1 and "MASTER_ADDR" in os.environ else None
    position = int(os.environ.get("LOCAL_RANK", 0))
    hidden = not shows_progress(flags["quiet"])
    bar = tqdm(total=len(mine), initial=len(mine) - len(todo), unit="file", position=position, disable=hidden)
    with showing_notes(tally := Counter[str]()), bar:
        failed = _run(todo, read, recolor, bar.update)
    for message, count in tally.items():
        say(f"note: {count} of the files: {message}")
    counts = Counter({"written": len(todo) - failed, "already done": len(mine) - len(todo), "failed": failed})

    # torchrun kills every process when one fails. So only the first reports failure, once all are done.
    if store is not None:
        store.set(str(rank), json.dumps(counts))
        if rank:
            return 0
        for other in range(1, processes):
            counts.update(json.loads(store.get(str(other))))
    click.echo(", ".join(f"{count} {outcome}" for outcome, count in counts.items()))
    return 1 if counts["failed"] else 0


def _described(config: Config, keep_space: bool) -> str:
    """The settings for an output's stamp. Switches that are off are left out, so that older outputs stay done."""
    description = repr(config)
    for switch in ("semantic", "local", "coherent"):
        description = description.replace(f", {switch}=False", "")
    return description + (" keep-space" if keep_space else "")


def _prepare(example: Path | None, look: Path | None, config: Config, flags: dict[str, Any]) -> tuple[Recolor, int]:
    """What to do with each picture, and how much memory that takes for a pixel."""
    import torch

    from .. import backends
    from ..look import Look
    from ..modules import ColorTransfer
    from ..runtime import context
    from . import advice

    name, backend = flags["device"], flags["backend"]
    own_gpu = int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count() if torch.cuda.is_available() else -1
    with torch.cuda.device(-1 if backend == "numba" or name == "cpu" else own_gpu):  # -1 selects none.
        device = backends.choose_device(name, backend=backend)
    # If they cannot run, say so once and not for every file.
    with context.using(backend=backend, search=flags["search"]):
        backends.check(device, runs_em=example is not None and config.match != "grade")
    if example is None:
        assert look is not None
        loaded = Look.load(look).to(device)
        return (lambda pixels: loaded(pixels, backend=backend)), paths.host_bytes_per_pixel(None, device, backend)
    colors = paths.read(example)
    mask = paths.read_mask(flags["example_mask"], colors)
    layer = ColorTransfer(colors.pixels, example_mask=mask, config=config, backend=backend, search=flags["search"])
    layer.to(device)

    def recolor(pixels: "np.ndarray") -> "np.ndarray":
        result: np.ndarray = layer(pixels)
        advice.note_if_torn(pixels, result, None, config)
        return result

    return recolor, paths.host_bytes_per_pixel(config, device, backend)


def _meet() -> Any:
    """The key-value store that torchrun's processes share."""
    import torch.distributed

    store, _, _ = next(torch.distributed.rendezvous("env://"))
    store.set_timeout(timedelta(days=20))
    return torch.distributed.PrefixStore(f"gmmct/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}", store)


def _run(
    jobs: "list[FileJob]", read_source: Callable[[Path, Path], Any], recolor: Recolor, advance: Callable[[], object]
) -> int:
    """Recolor on this thread while others read and write. Returns the number of failures."""
    failures = 0

    def write(job: "FileJob", photo: Any) -> None:
        job.output.parent.mkdir(parents=True, exist_ok=True)
        paths.write(job.output, dataclasses.replace(photo, exif=photo.exif.with_software(job.stamp)))

    def report(job: "FileJob", error: BaseException | None) -> None:
        nonlocal failures
        if isinstance(error, Exception):
            failures += 1
            cause = explain(error) or f"{type(error).__name__}: {error}"
            say(f"error: {cause}" if str(job.source) in cause else f"error: {job.source}: {cause}")
        advance()

    with ThreadPoolExecutor(2 * _IN_FLIGHT) as pool:
        submitted = (pool.submit(read_source, job.source, job.output) for job in jobs)
        reads = deque(itertools.islice(submitted, _IN_FLIGHT))
        writes: deque[tuple[FileJob, Future[None]]] = deque()
        for job in jobs:
            read = reads.popleft()
            reads.extend(itertools.islice(submitted, 1))
            try:
                photo = read.result()
                writes.append((job, pool.submit(write, job, photo.recolored(recolor(photo.pixels)))))
            except Exception as error:
                report(job, error)
            while writes and (len(writes) > _IN_FLIGHT or writes[0][1].done() or job is jobs[-1]):
                written, future = writes.popleft()
                report(written, future.exception())
    return failures
