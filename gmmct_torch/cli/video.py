"""``gmmct video``."""

import functools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from tqdm import tqdm

from ..config import Config
from . import options, paths
from .messages import say_notes, shows_progress
from .options import PATH

if TYPE_CHECKING:
    import numpy as np
    from torch import Tensor

    from ..files.video.reading import Clip

Recolor = Callable[[Iterable["Tensor"]], Iterator["Tensor"]]

_PRESETS = "ultrafast", "superfast", "veryfast", "faster", "fast", "medium", "slow", "slower", "veryslow"
_IN_FLIGHT = 3  # frames between two stages
_SAMPLE_SIDE, _WEAKENED_SIZE = 960, 65


@click.command()
@click.argument("clip", type=PATH)
@click.argument("example", type=PATH, required=False)
@options.output_option("The result: .mp4, .mov, .mkv or .webm.")
@click.option("--look", type=PATH, help="Apply this look or .cube file, in place of a transfer to EXAMPLE.")
@click.option("--follow", is_flag=True, help="Change the table smoothly from frame to frame, to undo drift.")
@click.option("--crf", type=click.IntRange(0, 51), help="The quality; lower is better.  [default: 18; for VP9 22]")
@click.option("--preset", type=click.Choice(_PRESETS), help="The speed of H.264 and HEVC.  [default: medium]")
@options.method_options_for("grade")
@options.run_options
@options.overwrite_option
def video(clip: Path, example: Path | None, output: Path, look: Path | None, **flags: Any) -> None:
    """Recolor CLIP in the colors of EXAMPLE, which is a picture or a clip's first frame."""
    config = options.config_from(flags, match="grade")
    if (example is None) == (look is None):
        raise ValueError("give either an EXAMPLE or --look")
    if look and (flags["follow"] or flags["example_mask"] or config != Config(match="grade", strength=config.strength)):
        raise ValueError("a look is fixed when it is fitted; with --look, only --strength can change it")

    from ..files.video.reading import open_clip
    from ..files.video.writing import container_of, writing

    container_of(output)
    paths.check_outputs([output], [clip, example, look, flags["example_mask"], flags["config"]], flags["overwrite"])
    with open_clip(clip) as opened:
        recolor = _with_example(opened, example, config, flags) if example else _with_look(look, config.strength, flags)
        with writing(output, opened, flags["crf"], flags["preset"]) as writer:
            say_notes(output, writer.notes)
            with tqdm(total=opened.length, unit="frame", disable=not shows_progress(flags["quiet"])) as bar:
                _run(opened, recolor, writer, bar.update)


def _with_look(path: Any, strength: float, flags: dict[str, Any]) -> Recolor:
    import torch

    from ..look import Look
    from ..ops import tables

    look = Look.load(path)
    if strength < 1:
        nodes = tables.identity(_WEAKENED_SIZE, look.table)
        table = look(tables.as_image(nodes), blur=False)[0].permute(1, 2, 0).reshape(1, *nodes.shape)
        look = Look(tables.weaken(table, torch.tensor([strength]))[0])
    return _applying(look, flags)


def _applying(look: Any, flags: dict[str, Any]) -> Recolor:
    from ..runtime.devices import choose_device

    device = choose_device(flags["device"])
    apply = functools.partial(look.to(device), blur=False, device=device, backend=flags["backend"])
    return lambda frames: map(apply, frames)


def _with_example(clip: "Clip", path: Path, config: Config, flags: dict[str, Any]) -> Recolor:
    import numpy as np

    from ..frames import transfer_frames
    from ..look import fit_look
    from ..runtime.devices import choose_device

    photo = _read_example(path)
    # The frames stay as they are stored, so the example is turned to lie as they do.
    example, mask = (
        None if each is None else np.rot90(each, -clip.quarter_turns)
        for each in (photo.pixels, paths.read_mask(flags["example_mask"], photo))
    )
    assert example is not None
    settings = {"config": config, "example_mask": mask, "backend": flags["backend"]}
    settings["device"] = choose_device(flags["device"])
    if flags["follow"]:
        return lambda frames: transfer_frames(frames, example, follow=True, **settings)
    return _applying(fit_look(_samples(clip.path, flags["quiet"]), example, blur=False, **settings), flags)


def _read_example(path: Path) -> Any:
    import numpy as np

    from ..files.photo import Photo
    from ..files.reading import recognize
    from ..files.video.reading import open_clip

    with open(path, "rb") as file:
        if recognize(file):
            return paths.read(path)
    with open_clip(path) as clip:
        return Photo(np.rot90(np.moveaxis(clip.colors.to_rgb(clip.first)[1], 0, -1), clip.quarter_turns))


def _samples(path: Any, quiet: bool) -> "list[np.ndarray]":
    """Small frames, evenly spread over the whole clip, however long it turns out to be."""
    import av
    import numpy as np

    from ..files.video.reading import open_clip
    from ..frames import MOST_SAMPLES

    samples, spacing = list[np.ndarray](), 1
    with open_clip(path) as clip:
        frames = (each for each in clip.contents() if isinstance(each, av.VideoFrame))
        step = -(-max(clip.first.width, clip.first.height) // _SAMPLE_SIDE)
        bar = tqdm(frames, "sampling", clip.length, leave=False, unit="frame", disable=not shows_progress(quiet))
        for number, frame in enumerate(bar):
            if number % spacing == 0 and len(samples) == MOST_SAMPLES:
                samples, spacing = samples[::2], 2 * spacing
            if number % spacing == 0:
                samples.append(np.moveaxis(clip.colors.to_rgb(frame)[1][:, ::step, ::step], 0, -1).copy())
    return samples


def _run(clip: "Clip", recolor: Recolor, writer: Any, advance: Callable[[], object]) -> None:
    """Decode on one thread and recolor on another, while this one encodes."""
    import av
    import torch

    from ..runtime.pipeline import ahead

    waiting: deque[Any] = deque()  # packets, and frames whose new pixels are on their way

    def decoded() -> Iterator["Tensor"]:
        for item in clip.contents():
            if isinstance(item, av.VideoFrame):
                planar, pixels = clip.colors.to_rgb(item)
                waiting.append(planar)
                yield torch.from_numpy(pixels)
            else:
                waiting.append(item)

    with ahead(decoded(), _IN_FLIGHT) as frames, ahead(recolor(frames), _IN_FLIGHT) as results:
        for pixels in results:
            while not isinstance(item := waiting.popleft(), av.VideoFrame):
                writer.write_packet(item)
            writer.write_frame(item, pixels.numpy())
            advance()
    for packet in waiting:
        writer.write_packet(packet)
