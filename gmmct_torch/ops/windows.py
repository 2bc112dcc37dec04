"""Sliding windows and bounding boxes over planes ``(C, h, w)``."""

import torch
from torch import Tensor
from torch.nn import functional


def widen(planes: Tensor, window: int) -> Tensor:
    """The largest value in the odd ``window`` around each pixel."""
    planes = functional.pad(planes, (window // 2,) * 4, "replicate")
    for dim in (1, 2):
        covered = 1
        while shift := min(covered, window - covered):
            length, covered = planes.shape[dim] - shift, covered + shift
            planes = planes.narrow(dim, 0, length).maximum(planes.narrow(dim, shift, length))
    return planes


def box_mean(planes: Tensor, radius: int) -> Tensor:
    """With the border repeated."""
    window = 2 * radius + 1
    sums = functional.pad(planes, (radius + 1, radius, radius + 1, radius), "replicate").cumsum(1)
    sums = (sums[:, window:] - sums[:, :-window]).cumsum(2)
    return (sums[:, :, window:] - sums[:, :, :-window]).div_(window**2)


def margins(planes: Tensor) -> Tensor:
    """``(C, 4)``: how many lines of the bool ``planes`` are empty at the top, bottom, left and right."""
    lines = (planes.view(torch.uint8).amax(dim) for dim in (2, 1))
    return torch.stack([end.argmax(1) for line in lines for end in (line, line.flip(1))], 1)
