"""``strength`` with one value for each image."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..config import check_number
from ..ops import color


@dataclass(frozen=True)
class Strengths:
    values: list[float]
    learned: Tensor | None = None
    """The same values, if gradients flow to them."""

    @classmethod
    def of(cls, strength: Any, images: int) -> "Strengths":
        """From a number, or from a tensor or an array with one value for all images or one each."""
        if not isinstance(strength, Tensor | np.ndarray):
            return cls([check_number("strength", strength, 0, 1)] * images)
        shape, flat = tuple(strength.shape), strength.reshape(-1)
        if len(flat) not in (1, images) or (shape and shape[0] != len(flat)):
            raise ValueError(f"strength has shape {shape}, but there are {images} images; give one value each")
        values = [check_number("strength", value, 0, 1) for value in flat.tolist()] * (images // len(flat))
        is_learned = isinstance(flat, Tensor) and flat.requires_grad and torch.is_grad_enabled()
        return cls(values, flat.expand(images) if is_learned else None)  # type: ignore[union-attr]

    def select(self, images: list[int]) -> "Strengths":
        return Strengths([self.values[i] for i in images], None if self.learned is None else self.learned[images])

    def moves(self, image: int) -> bool:
        return self.learned is not None or self.values[image] > 0

    def on(self, device: torch.device) -> Tensor | None:
        """``(B,)``, or ``None`` if all are 1."""
        if self.learned is not None:
            return self.learned.to(device, color.precise_dtype(device))
        if min(self.values) == 1:
            return None
        return torch.tensor(self.values, dtype=color.precise_dtype(device), device=device)
