"""Say what each image of a batch gets: which example, how far it goes, and whether it is recolored at all."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..config import check_number
from ..ops import color
from ..ops.bounds import clamp
from ..pictures.images import is_list
from ..runtime import chunks, devices


class Draw(NamedTuple):
    """The choices for a batch of ``B`` images. A layer draws them, and ``transfer`` sets only the strength.

    A call's ``Plan`` keeps only the entry of each clip's first frame. There, ``B`` counts clips.
    """

    strength: float | Tensor = 1.0
    """One number for all images, or ``(B,)``."""
    picks: Tensor | None = None
    """``(B,)``: the number of each image's example. With ``None`` there is one example for all, or one each."""
    is_recolored: Tensor | None = None
    """``(B,)``: whether each image is recolored. With ``None``, all are."""
    clip_numbers: Tensor | None = None
    """``(B,)``: images in a row that have one number are the frames of a clip. They share the first frame's draw."""
    jitters: Tensor | None = None
    """``(B, 6)``: a shift for each Lab channel of the image's example, and then a factor for each."""

    @property
    def is_learned(self) -> bool:
        """Tell whether the strength needs a gradient."""
        return isinstance(self.strength, Tensor) and self.strength.requires_grad and torch.is_grad_enabled()

    def clip_length(self) -> int:
        """Count the frames of a clip, and refuse clips of several lengths."""
        if self.clip_numbers is None or self.clip_numbers.shape[0] == 1:
            return 1
        lengths = {run.stop - run.start for run in chunks.runs(self.clip_numbers.tolist())}
        if len(lengths) > 1:
            raise ValueError(f"the clips of a batch must have one length, but params gives them {sorted(lengths)}")
        return lengths.pop()

    def select(self, images: slice) -> "Draw":
        """Return the draw of some of the images."""
        return Draw._make(field[images] if isinstance(field, Tensor) else field for field in self)

    def narrowed(self, device: torch.device) -> "Draw":
        """Return the draw without float64 if ``device`` has none. The tensors stay where they are."""
        if color.precise_dtype(device) == torch.float64:
            return self
        return Draw._make(color.narrowed(field, device) if isinstance(field, Tensor) else field for field in self)

    def to(self, device: torch.device) -> "Draw":
        """Move the draw to ``device`` in one upload. The clip numbers are dropped, since only the host reads them."""
        return Draw._make(devices.upload(self._replace(clip_numbers=None), device))

    def candidate_clips(self, count: int) -> tuple[list[int], Tensor | None]:
        """List those of ``count`` clips that may be recolored, for a draw with one entry for each clip.

        A clip is ruled out if it is not to be recolored, or if its strength is zero. Return the clips that the host
        cannot rule out without waiting, and a mask ``(count,)`` for the conditions that lie on a GPU, or ``None``.
        """
        if not isinstance(self.strength, Tensor) and self.strength == 0:
            return [], None
        # Each condition rules a clip out where it is false or zero.
        conditions = [] if self.is_recolored is None else [self.is_recolored]
        if isinstance(self.strength, Tensor) and not self.is_learned:  # A learned one must be able to leave zero.
            conditions.append(self.strength)

        clips = set(range(count))
        on_device = None
        for condition in conditions:
            if condition.is_cpu:
                for clip, value in enumerate(condition.tolist()):
                    if not value > 0:
                        clips.discard(clip)
            elif on_device is None:
                on_device = condition.bool()
            else:
                on_device = on_device & condition.bool()
        return sorted(clips), on_device


def as_strengths(strength: float | Tensor, count: int, device: torch.device) -> Tensor | None:
    """Return ``strength`` as a match takes it: a tensor ``(count,)``, or ``None`` for the number 1."""
    if isinstance(strength, Tensor):
        return strength
    if strength == 1:
        return None
    return torch.full((count,), strength, dtype=color.precise_dtype(device), device=device)


def checked_strength(strength: Any, image_count: int) -> float | Tensor:
    """Check a user's ``strength``, and return it as a number or as a tensor ``(image_count,)``.

    It may be a number, or a tensor or an array with one value for all images or one each.
    """
    if isinstance(strength, np.ndarray):
        strength = torch.tensor(strength.tolist(), dtype=torch.float64, device="cpu")
    if not isinstance(strength, Tensor):
        return check_number("strength", strength, 0, 1)

    shape = tuple(strength.shape)
    values = strength.reshape(-1)
    is_one_column = not shape or shape[0] == len(values)
    if len(values) not in (1, image_count) or not is_one_column:
        raise ValueError(f"strength has shape {shape}, but there are {image_count} images; give one value each")
    if devices.may_check(values):
        for value in values.tolist():
            check_number("strength", value, 0, 1)
    if values.dtype != color.precise_dtype(values.device):
        values = values.float()
    return clamp(values.nan_to_num()).expand(image_count)


def strength_range(strength: Any) -> tuple[float, float]:
    """Check a number or a range ``(low, high)``, and return it as a range."""
    given = strength if is_list(strength) else (strength, strength)
    ends = [check_number("strength", end, 0, 1) for end in given]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise ValueError(f"strength must be a number or a range (low, high) with low <= high, got {strength!r}")
    return ends[0], ends[1]
