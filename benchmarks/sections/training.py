"""In a training loop: against color jitter and histogram matching, the cost of gradients, and their truth."""

import contextlib
import statistics
from collections.abc import Callable, Iterator
from functools import partial

import cv2
import numpy as np
import torch
from kornia.augmentation import ColorJiggle
from skimage.color import rgb2lab
from torch import Tensor

import gmmct_torch as gmmct
from gmmct_torch.config import MATCHES
from gmmct_torch.method.grade.quick import QuickGrade
from gmmct_torch.pictures.picture import Picture

from .. import peers, slopes
from ..pairs import crops
from ..tables import Row
from ..timing import Runner, fastest_runners
from .setting import Setting

_SIDE, _BATCH = 224, 32
_IMAGES_IN_A_ROW = 16


def batch_of(setting: Setting, runner: Runner) -> Tensor:
    images = crops(setting.pairs, max(2, round(_BATCH * setting.scale)), _SIDE)
    return runner.place(np.stack(images)).contiguous() / 255  # type: ignore[no-any-return]


def augmentation(setting: Setting) -> list[Row]:
    """RandomColorTransfer(p=1) on 32 images of 224x224, against kornia's ColorJiggle"""
    rows = []
    for runner in fastest_runners():
        batch, examples = batch_of(setting, runner), [pair.example for pair in setting.pairs]
        layers: dict[str, torch.nn.Module] = {"ColorJiggle": ColorJiggle(0.2, 0.2, 0.2, 0.1, p=1.0)}
        layers["nearest"] = gmmct.RandomColorTransfer(examples, p=1.0)
        layers["nearest, no examples"] = gmmct.RandomColorTransfer(p=1.0)
        layers |= {
            match: gmmct.RandomColorTransfer(examples, p=1.0, match=match) for match in ("distribution", "grade")
        }
        layers["grade with jitter"] = gmmct.RandomColorTransfer(examples, p=1.0, match="grade", jitter=1.0)
        times = setting.compare({name: partial(layer.to(runner.device), batch) for name, layer in layers.items()})
        for name, seconds in times.items():
            rates = {"images a second": len(batch) / seconds, "times faster": times["ColorJiggle"] / seconds}
            rows.append({"runner": str(runner), "layer": name, **rates})
    return rows


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """As in a DataLoader's worker."""
    ours, theirs = torch.get_num_threads(), cv2.getNumThreads()
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    try:
        yield
    finally:
        torch.set_num_threads(ours)
        cv2.setNumThreads(theirs)


def _bare_grade(example: np.ndarray) -> Callable[[np.ndarray], Tensor]:
    """The quick grade with no draw, check or batching around it. No augmentation with these kernels can be faster."""

    def as_picture(image: np.ndarray) -> Picture:
        return Picture(torch.from_numpy(image).permute(2, 0, 1)[None])

    grade, strengths = QuickGrade(gmmct.Config(match="grade", exact=False)), torch.tensor([0.65])
    (prepared,) = grade.prepare(as_picture(example))
    return lambda image: grade.recolor(as_picture(image), prepared, strengths)


def worker(setting: Setting) -> list[Row]:
    """One 8-bit image of 224x224 at a time on one thread, against albumentations"""
    images = [np.ascontiguousarray(image) for image in crops(setting.pairs, _IMAGES_IN_A_ROW, _SIDE)]
    examples, package = images[::2], peers.albumentations()
    matching, jitter = package.HistogramMatching(p=1), package.ColorJitter(p=1)
    augmentations: dict[str, Callable[[np.ndarray], object]] = {
        "HistogramMatching": lambda image: matching(image=image, hm_metadata=examples),
        "ColorJitter": lambda image: jitter(image=image),
        "grade": gmmct.RandomColorTransfer(examples, p=1.0, match="grade"),
        "grade with jitter": gmmct.RandomColorTransfer(examples, p=1.0, match="grade", jitter=1.0),
        "the grade's arithmetic alone": _bare_grade(examples[0]),
        "nearest": gmmct.RandomColorTransfer(examples, p=1.0),
    }

    def run(augment: Callable[[np.ndarray], object]) -> None:
        for image in images[1::2]:
            augment(image)

    with one_thread():
        times = setting.compare({name: partial(run, each) for name, each in augmentations.items()}, brief=True)
    return [
        {"augmentation": name, "ms": 1e3 * seconds / len(examples), "ratio": seconds / times["HistogramMatching"]}
        for name, seconds in times.items()
    ]


def forward_and_backward(layer: Callable[[Tensor], Tensor], batch: Tensor, weights: Tensor) -> None:
    layer(batch.detach().requires_grad_()).backward(weights)


def gradients(setting: Setting) -> list[Row]:
    """Forward and backward against forward alone, on 32 images of 224x224"""
    rows = []
    for runner in fastest_runners():
        batch, example = batch_of(setting, runner), runner.place(setting.example)
        layers = {
            "nearest, exact=False": gmmct.ColorTransfer(example, exact=False),
            "grade, exact=False": gmmct.ColorTransfer(example, match="grade", exact=False),
            "a look": gmmct.fit_look(batch[0], example),
            "grade": gmmct.ColorTransfer(example, match="grade", scene="different"),
        }
        for name, layer in layers.items():
            both = partial(forward_and_backward, layer, batch, torch.randn_like(batch))
            calls = {"forward": partial(layer, batch), "both": both}
            times = setting.compare(calls)
            rows.append({"runner": str(runner), "layer": name, **times, "ratio": times["both"] / times["forward"]})
    return rows


def inexact(setting: Setting) -> list[Row]:
    """exact=False: the mean Delta E from the exact result, and the error of its gradients, over the pairs"""
    rows = []
    for match in MATCHES:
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
