"""Blend the regions' pictures."""

import torch
from torch import Tensor

from ...ops import color
from ...runtime import chunks
from .borders import Box


class Canvas:
    """The running mean of the regions' pictures, each by its weights."""

    def __init__(self, source: Tensor) -> None:
        self._source = source
        self._planes: tuple[Tensor, Tensor] | None = None

    def add(self, image: int, box: Box, pixels: Tensor, weights: Tensor) -> None:
        if self._planes is None:
            self._planes = self._source.clone(), torch.zeros_like(self._source[:, :1], dtype=torch.uint8)
        mean, total = (plane[image, :, box[0], box[1]] for plane in self._planes)
        is_recorded = torch.is_grad_enabled()
        ((_, bands),) = chunks.pieces(1, mean.shape[1], mean.shape[2], chunks.budget(mean.device))
        for rows in [slice(None)] if is_recorded else bands:
            old, new, weight, before = mean[:, rows], pixels[:, rows], weights[:, rows], total[:, rows]
            dtype = color.working_dtype(old)
            after = before.to(dtype).add_(weight)
            blend = old.to(dtype, copy=is_recorded).lerp(new.to(dtype), weight / after.clamp(min=1))
            old.copy_(blend if old.is_floating_point() else blend.round_())
            before.copy_(after.clamp_(max=255))

    def take(self) -> Tensor:
        """The picture. The canvas is then blank again."""
        planes, self._planes = self._planes, None
        return self._source.clone() if planes is None else planes[0]
