"""What a whole call asks of a GPU."""

import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import gmmct_torch as gmmct

from ..counting import count
from ..pairs import crops
from ..report import Row
from .setting import Setting

_MATCHES: dict[str, dict[str, Any]] = {
    "nearest": {},
    "distribution": {"match": "distribution"},
    "grade, different scenes": {"match": "grade", "scene": "different"},
}


def counts(setting: Setting) -> list[Row]:
    """Whole calls on the Triton backend, COUNTED and not measured. Only a column "measured" comes from a GPU"""
    if importlib.util.find_spec("triton") is None:
        return [{"call": "none, as Triton is not installed"}]
    side = max(32, round(224 * setting.scale**0.5))
    small = torch.from_numpy(np.stack(crops(setting.pairs, 32, side))).permute(0, 3, 1, 2)
    frame = torch.from_numpy(setting.large(3840 * 2160 / 1e6, 16 / 9)).permute(2, 0, 1)[None]
    rows = []
    for name, options in _MATCHES.items():
        call = partial(gmmct.transfer, backend="triton", **options)
        rows += [_row(setting, name, call, small[:size], small[16 : 16 + size]) for size in (1, 8, 16)]
        rows.append(_row(setting, name, call, frame, small[:1]))
    long_palette = partial(gmmct.transfer, backend="triton", palette_size=8192)
    rows.append(_row(setting, "nearest, palette_size=8192", long_palette, small[:1], small[1:2]))
    look = gmmct.fit_look(small[0], small[1])
    for name, blur in {"a look's table alone": False, "a look with its blur": True}.items():
        rows.append(_row(setting, name, partial(look, blur=blur, backend="triton"), frame))
    return rows


def _row(setting: Setting, name: str, call: Callable[..., object], *images: Tensor) -> Row:
    found, (batch, _, height, width) = count(partial(call, *images)), images[0].shape
    faiss = found.operations["FAISS"]
    row = {
        "call": name,
        "input": f"{batch} of {width}x{height}",
        "operations outside the loop": found.outside(found.operations) - faiss,
        "FAISS launches": faiss,
        "host reads": found.host_reads,
        "bytes a pixel, outside": round(found.outside(found.bytes) / (batch * height * width)),
        "in the loop": round(found.in_loop(found.bytes) / (batch * height * width)),
        "ms on paper, outside": 1e3 * found.outside(found.seconds),
        "in all": 1e3 * found.seconds.total(),
    }
    if torch.cuda.is_available():
        row["ms measured"] = 1e3 * setting.compare({"": partial(call, *(each.cuda() for each in images))})[""]
    return row
