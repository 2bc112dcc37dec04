"""What ``search``, ``semantic`` and ``local`` cost."""

from functools import partial
from typing import Any

import torch

from gmmct_torch.config import MATCHES
from gmmct_torch.method.regions.semantic import model
from gmmct_torch.ops import neighbors
from gmmct_torch.pictures.picture import Picture

from .. import fresh
from ..methods import has_model
from ..pairs import brighter_copy
from ..tables import Row
from ..timing import all_runners, fastest_runners
from .setting import Setting, size_of


def searches(setting: Setting) -> list[Row]:
    """The paper's transfer of the first pair with each search, stopped after one iteration"""
    pair, rows = setting.pairs[0], []
    for runner in all_runners()[1:]:
        row: Row = {"runner": str(runner)}
        names = ["auto", "builtin", "faiss"]
        try:
            neighbors.demand_faiss(torch.device(runner.device))
        except ValueError as error:
            row[names.pop()] = str(error)
        call = partial(runner.transfer, runner.place(pair.source), runner.place(pair.example), iterations=1)
        rows.append(row | setting.compare({name: partial(call, search=name) for name in names}))
    return rows


def semantic(setting: Setting) -> list[Row]:
    """semantic=True against the model's own two passes. Memory is the peak beyond the loaded model"""
    if not has_model():
        return [{"match": "none, as the extra 'semantic' is not installed"}]
    rows = []
    for runner in fastest_runners():
        for image in (setting.pairs[0].source, setting.frame):
            pair = runner.place(image), runner.place(setting.example)
            calls: dict[str, Any] = {"model": partial(_two_passes, *pair)}
            for match in MATCHES if image is setting.pairs[0].source else ["grade"]:
                calls[match] = partial(runner.transfer, *pair, match=match, semantic=True)
            times = setting.compare(calls)
            passes = times.pop("model")
            for match, seconds in times.items():
                row: Row = {"runner": str(runner), "image": size_of(image), "match": match}
                rows.append(row | {"two passes": passes, "seconds": seconds, "ratio": seconds / passes})
        peak = fresh.measure(runner, setting.frame, setting.example, match="grade", semantic=True)
        rows[-1]["bytes per pixel"] = peak["bytes per pixel"]
    return rows


def local(setting: Setting) -> list[Row]:
    """local=True against the plain grade of a shared scene, on one 8-bit frame"""
    frame, rows = setting.frame, []
    example = brighter_copy(frame)
    for runner in fastest_runners():
        call = partial(runner.transfer, runner.place(frame), runner.place(example), match="grade")
        times = setting.compare({"plain": call, "local": partial(call, local=True)})
        peak = fresh.measure(runner, frame, example, match="grade", local=True)["bytes per pixel"]
        rows.append({"runner": str(runner), **times, "ratio": times["local"] / times["plain"], "bytes per pixel": peak})
    return rows


def _two_passes(*images: torch.Tensor) -> None:
    for image in images:
        model.features_of(Picture(image[None]))
