"""What each image of a batch gets: which example, how far it goes, and whether it is recolored at all."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..config import check_number
from ..ops import color
from ..ops.bounds import clamp
from ..ops.constants import LIGHTNESS_SCALE
from ..pictures.images import is_list
from ..runtime import chunks, devices

_JITTER_SHIFT, _JITTER_LOG_FACTOR = 20.0, 0.5
"""The deviations at ``jitter=1``, the first in CIELAB. In ``benchmarks.sites``, a model that sees no picture of the
other site does worse with less, and one that sees some does no better."""


class Draw(NamedTuple):
    """A layer draws it at random, on the host. For ``transfer`` it is only the strength."""

    strength: float | Tensor = 1.0
    """For all images, or ``(B,)``."""
    picks: Tensor | None = None
    """``(B,)``: each image's example. With ``None`` there is one for all, or one each."""
    is_kept: Tensor | None = None
    """``(B,)``: whether each image is recolored."""
    clips: Tensor | None = None
    """``(B,)``: images in a row that have one number are the frames of a clip. They share the first one's draw."""
    jitters: Tensor | None = None
    """``(B, 6)``: how each image's example is changed, as in ``operators.jitter_colors``."""

    @property
    def is_learned(self) -> bool:
        return isinstance(self.strength, Tensor) and self.strength.requires_grad and torch.is_grad_enabled()

    def length(self) -> int | None:
        """How many images it was drawn for, unless it is the same for all."""
        return next((len(each) for each in self if isinstance(each, Tensor)), None)

    def frames(self) -> int:
        """In each clip."""
        if self.clips is None:
            return 1
        lengths = {run.stop - run.start for run in chunks.runs(self.clips.tolist())}
        if len(lengths) > 1:
            raise ValueError(f"the clips of a batch must have one length, but params gives them {sorted(lengths)}")
        return lengths.pop()

    def select(self, images: slice | Tensor) -> "Draw":
        return Draw(*(each[images] if isinstance(each, Tensor) else each for each in self))  # type: ignore[arg-type]

    def narrowed(self, device: torch.device) -> "Draw":
        """In dtypes that ``device`` has."""
        return Draw(*(color.narrowed(each, device) if isinstance(each, Tensor) else each for each in self))  # type: ignore[arg-type]

    def to(self, device: torch.device) -> "Draw":
        return Draw(*devices.upload(self._replace(clips=None), device))

    def active(self, count: int) -> tuple[list[int], Tensor | None]:
        """The images that move, as far as the host knows without waiting; and for each, what only a device knows.

        A strength that is learned must be able to leave zero.
        """
        if not isinstance(self.strength, Tensor) and self.strength == 0:
            return [], None
        images, on_device = list(range(count)), None
        for values in (self.is_kept, None if self.is_learned else self.strength):
            if isinstance(values, Tensor) and values.is_cpu:
                known = values.tolist()
                images = [image for image in images if known[image] > 0]
            elif isinstance(values, Tensor):
                on_device = values.bool() if on_device is None else on_device & values.bool()
        return images, on_device

    def strengths(self, count: int, device: torch.device) -> Tensor | None:
        """``(count,)``, or ``None`` if all are 1."""
        if isinstance(self.strength, Tensor):
            return self.strength
        if self.strength == 1:
            return None
        return torch.full((count,), self.strength, dtype=color.precise_dtype(device), device=device)


def draw_jitters(count: int, amount: float) -> Tensor:
    """``Draw.jitters``: normal shifts, and factors whose logarithms are normal."""
    shifts, log_factors = (amount * torch.randn(2, count, 3, dtype=torch.float32, device="cpu")).unbind()
    lightness, chroma = (_JITTER_SHIFT * shifts).split([1, 2], 1)
    return torch.cat([LIGHTNESS_SCALE * lightness, chroma, (_JITTER_LOG_FACTOR * log_factors).exp()], 1)


def checked_strength(strength: Any, images: int) -> float | Tensor:
    """From a number, or from a tensor or an array with one value for all ``images`` or one each."""
    if isinstance(strength, np.ndarray):
        strength = torch.tensor(strength.tolist(), dtype=torch.float64, device="cpu")
    if not isinstance(strength, Tensor):
        return check_number("strength", strength, 0, 1)
    shape, flat = tuple(strength.shape), strength.reshape(-1)
    if len(flat) not in (1, images) or (shape and shape[0] != len(flat)):
        raise ValueError(f"strength has shape {shape}, but there are {images} images; give one value each")
    for value in flat.tolist() if devices.may_check(flat) else ():
        check_number("strength", value, 0, 1)
    if flat.dtype != color.precise_dtype(flat.device):
        flat = flat.float()
    return clamp(flat.nan_to_num()).expand(images)


def strength_range(strength: Any) -> tuple[float, float]:
    ends = strength if is_list(strength) else (strength, strength)
    values = [check_number("strength", end, 0, 1) for end in ends]
    if len(values) != 2 or values[0] > values[1]:
        raise ValueError(f"strength must be a number or a range (low, high) with low <= high, got {strength!r}")
    return values[0], values[1]
