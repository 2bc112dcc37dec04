"""In a training loop: against color jitter and histogram matching, the cost of gradients, and their truth."""

import statistics
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from kornia.augmentation import ColorJiggle
from skimage.color import rgb2lab
from skimage.exposure import match_histograms
from torch import Tensor

import gmmct_torch as gmmct

from .. import slopes
from ..pairs import crops
from ..report import Row
from ..timing import Runner, fastest_runners
from .setting import Setting

_SIDE, _BATCH = 224, 32
_EM_MATCHES = "nearest", "distribution"


def _batch(setting: Setting, runner: Runner) -> Tensor:
    images = crops(setting.pairs, max(2, round(_BATCH * setting.scale)), _SIDE)
    return runner.place(np.stack(images)).contiguous() / 255  # type: ignore[no-any-return]


def augmentation(setting: Setting) -> list[Row]:
    """RandomColorTransfer(p=1) on 32 images of 224x224, against kornia's ColorJiggle"""
    rows = []
    for runner in fastest_runners():
        batch, examples = _batch(setting, runner), [pair.example for pair in setting.pairs]
        layers: dict[str, torch.nn.Module] = {"ColorJiggle": ColorJiggle(0.2, 0.2, 0.2, 0.1, p=1.0)}
        layers["nearest"] = gmmct.RandomColorTransfer(examples, p=1.0)
        layers["nearest, no examples"] = gmmct.RandomColorTransfer(p=1.0)
        layers |= {
            match: gmmct.RandomColorTransfer(examples, p=1.0, match=match) for match in ("distribution", "grade")
        }
        times = setting.compare({name: partial(layer.to(runner.device), batch) for name, layer in layers.items()})
        for name, seconds in times.items():
            rates = {"images a second": len(batch) / seconds, "times faster": times["ColorJiggle"] / seconds}
            rows.append({"runner": str(runner), "layer": name, **rates})
    return rows


def worker(setting: Setting) -> list[Row]:
    """One 8-bit image of 224x224 on one thread, against scikit-image's match_histograms"""
    image, example = crops(setting.pairs[:1], 1, _SIDE)[0], crops(setting.pairs[-1:], 1, _SIDE)[0]
    layer, pixels = gmmct.RandomColorTransfer(example, p=1.0), Runner("numba").place(image)
    calls = {"ours": partial(layer, pixels), "theirs": partial(match_histograms, image, example, channel_axis=2)}
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        times = setting.compare(calls, brief=True)
    finally:
        torch.set_num_threads(threads)
    return [{f"{name}, ms": 1e3 * each for name, each in times.items()} | {"ratio": times["ours"] / times["theirs"]}]


def gradients(setting: Setting) -> list[Row]:
    """Forward and backward against forward alone, on 32 images of 224x224"""

    def both(layer: torch.nn.Module, batch: Tensor, weights: Tensor) -> None:
        layer(batch.detach().requires_grad_()).backward(weights)

    rows = []
    for runner in fastest_runners():
        batch, example = _batch(setting, runner), runner.place(setting.example)
        layers = {
            "exact=False": gmmct.ColorTransfer(example, exact=False),
            "a look": gmmct.fit_look(batch[0], example),
            "grade": gmmct.ColorTransfer(example, match="grade", scene="different"),
        }
        for name, layer in layers.items():
            calls = {"forward": partial(layer, batch), "both": partial(both, layer, batch, torch.randn_like(batch))}
            times = setting.compare(calls)
            rows.append({"runner": str(runner), "layer": name, **times, "ratio": times["both"] / times["forward"]})
    return rows


def inexact(setting: Setting) -> list[Row]:
    """exact=False: the mean Delta E from the exact result, and the error of its gradients, over the pairs"""
    rows = []
    for match in _EM_MATCHES:
        transfer: Callable[..., Tensor] = partial(gmmct.transfer, match=match, exact=False)
        figures = []
        for pair in setting.pairs:
            ours, exact = (rgb2lab(transfer(pair.source, pair.example, exact=each)) for each in (False, True))
            source, example = slopes.small(pair.source), slopes.small(pair.example)
            of_source = slopes.slope_error(partial(transfer, example=example), source)
            of_example = slopes.slope_error(partial(transfer, source), example)
            figures.append((np.linalg.norm(ours - exact, axis=2).mean(), of_source, of_example))
        names = "Delta E", "slope error, source", "slope error, example"
        rows.append(
            {"match": match, **dict(zip(names, map(statistics.fmean, zip(*figures, strict=True)), strict=True))}
        )
    return rows
