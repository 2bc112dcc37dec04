"""``strength`` with one value for each image."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..config import check_number
from ..ops import color
from ..runtime import devices


@dataclass(frozen=True)
class Strengths:
    values: list[float]
    """With a ``tensor``, only whether each image may be recolored."""
    tensor: Tensor | None = None
    """The strengths, if gradients flow to them, or if they lie on a device."""

    @classmethod
    def of(cls, strength: Any, images: int) -> "Strengths":
        """From a number, or from a tensor or an array with one value for all images or one each."""
        if not isinstance(strength, (Tensor, np.ndarray)):
            return cls([check_number("strength", strength, 0, 1)] * images)
        shape, flat = tuple(strength.shape), strength.reshape(-1)
        if len(flat) not in (1, images) or (shape and shape[0] != len(flat)):
            raise ValueError(f"strength has shape {shape}, but there are {images} images; give one value each")
        if isinstance(flat, Tensor):
            for value in flat.tolist() if devices.may_check(flat) else ():
                check_number("strength", value, 0, 1)
            flat = flat.nan_to_num().clamp(0, 1)
            if not flat.is_cpu:
                return cls([1.0] * images, flat.expand(images))
        values = [check_number("strength", value, 0, 1) for value in flat.tolist()] * (images // len(flat))
        is_learned = isinstance(flat, Tensor) and flat.requires_grad and torch.is_grad_enabled()
        return cls([1.0] * images, flat.expand(images)) if is_learned else cls(values)  # type: ignore[union-attr]

    @property
    def requires_grad(self) -> bool:
        return self.tensor is not None and self.tensor.requires_grad

    def times(self, is_kept: Tensor) -> "Strengths":
        """Zero for the images that the host's ``is_kept`` ``(B,)`` leaves out."""
        values = [value * keep for value, keep in zip(self.values, is_kept.tolist(), strict=True)]
        return Strengths(values, None if self.tensor is None else self.tensor * is_kept.to(self.tensor.device))

    def select(self, images: list[int]) -> "Strengths":
        if len(images) == len(self.values):
            return self
        return Strengths([self.values[i] for i in images], None if self.tensor is None else self.tensor[images])

    def moves(self, image: int) -> bool:
        return self.values[image] > 0

    def on(self, device: torch.device) -> Tensor | None:
        """``(B,)``, or ``None`` if all are 1."""
        if self.tensor is not None:
            return self.tensor.to(device, color.precise_dtype(device))
        if min(self.values) == 1:
            return None
        if len(set(self.values)) == 1:  # This uploads nothing.
            return torch.full((len(self.values),), self.values[0], dtype=color.precise_dtype(device), device=device)
        return torch.tensor(self.values, dtype=color.precise_dtype(device), device=device)
