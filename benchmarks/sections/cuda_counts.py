"""What a whole call asks of a GPU, counted on the stand-in of ``tests/cuda``. It needs a process of its own."""

import importlib.util
import json
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import gmmct_torch as gmmct
from gmmct_torch.backends import choose_backend

from ..pairs import crops, load_pairs, mosaic
from ..tables import Row
from .setting import Setting

_ROOT = Path(__file__).parents[2]
_MATCHES: dict[str, dict[str, Any]] = {
    "nearest": {},
    "nearest, exact=False": {"exact": False},
    "nearest, coherent=True": {"coherent": True},
    "distribution": {"match": "distribution"},
    "grade, exact=False": {"match": "grade", "exact": False},
    "grade, different scenes": {"match": "grade", "scene": "different"},
}


def counts(setting: Setting) -> list[Row]:
    """Whole warm calls on a GPU, COUNTED on a stand-in and not measured"""
    if importlib.util.find_spec("triton") is None or torch.version.cuda is not None:
        return [{"call": "none, as the stand-in needs Triton and a CPU build of torch"}]
    return list(json.loads(subprocess.check_output([sys.executable, "-m", __name__, str(setting.scale)], cwd=_ROOT)))


def _count_all(scale: float) -> list[Row]:
    sys.path += [str(_ROOT / "tests"), str(_ROOT / "tests/cuda")]
    stand_in = importlib.import_module("stand_in")
    stand_in.install()
    for runs_em in (False, True):  # The trial before a first call needs its kernels run.
        choose_backend("triton", torch.device("cuda", 0), runs_em=runs_em)

    def row(name: str, call: Callable[..., object], *images: torch.Tensor) -> Row:
        for _ in range(2):
            with stand_in.counted(runs_kernels=False) as count:
                call(*images)
        batch, (height, width) = images[0][..., 0, 0, 0].numel(), images[0].shape[-2:]
        figures = {"launches": count.launches.total(), "pinned uploads": count.pinned_uploads}
        figures |= {"waits": count.waits, "MB that torch moves": count.moved_bytes / 1e6}
        return {"call": name, "input": f"{batch} of {width}x{height}", **figures}

    pairs = load_pairs(None)
    small = torch.from_numpy(np.stack(crops(pairs, 32, max(32, round(224 * scale**0.5))))).permute(0, 3, 1, 2).cuda()
    frame = torch.from_numpy(mosaic(pairs, 3840 * 2160 / 1e6 * scale, 16 / 9)).permute(2, 0, 1)[None].cuda()
    rows = []
    for name, options in _MATCHES.items():
        call = partial(gmmct.transfer, **options)
        rows += [row(name, call, small[:size], small[16 : 16 + size]) for size in (1, 16)]
        rows.append(row(name, call, frame, small[:1]))
    rows.append(row("grade, looking for a scene", partial(gmmct.transfer, match="grade"), small[:1], small[1:2]))
    floats = small / 255

    def step(layer: torch.nn.Module, batch: torch.Tensor) -> None:
        layer(batch).sum().backward()

    for match in ("grade", "nearest"):
        augment = gmmct.RandomColorTransfer(small[:4].cpu(), match=match)
        rows.append(row(f"RandomColorTransfer, {match}", augment, floats))
        augment = gmmct.RandomColorTransfer(small[:4].cpu(), p=1.0, match=match, backend="torch")
        rows.append(row(f"RandomColorTransfer, {match}, without Triton", augment, floats[: max(2, round(32 * scale))]))
        augment = gmmct.RandomColorTransfer(small[:4].cpu(), p=1.0, match=match)
        rows.append(row(f"RandomColorTransfer, {match}, 8 clips", augment, floats.unflatten(0, (8, 4))))
        rows.append(row(f"RandomColorTransfer, {match}, no examples", gmmct.RandomColorTransfer(match=match), floats))
        fixed, learned = (
            partial(step, gmmct.ColorTransfer(floats[0].clone().requires_grad_(learns), match=match, exact=False))
            for learns in (False, True)
        )
        rows.append(row(f"forward and backward, {match}", fixed, floats.clone().requires_grad_()))
        rows.append(row(f"forward and backward, {match}, a learned example", learned, floats))
    for iterations in (1, 11):  # The difference is ten iterations of the plain loop.
        call = partial(gmmct.transfer, iterations=iterations, backend="torch")
        rows.append(row(f"nearest, iterations={iterations}, without Triton", call, small[:1], small[1:2]))
    rows.append(row("ColorTransfer", gmmct.ColorTransfer(small[0].cpu()).cuda(), small))
    look = gmmct.fit_look(small[0].cpu(), small[1].cpu(), match="grade").cuda()
    return [*rows, row("a look's table", look, frame)]


if __name__ == "__main__":
    print(json.dumps(_count_all(float(sys.argv[1]))))
