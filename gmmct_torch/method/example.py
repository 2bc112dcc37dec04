"""What is kept of an example, so that it is prepared once however many sources meet it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..ops import color
from ..pictures.labels import Label


@dataclass(frozen=True, eq=False)
class Example:
    """One prepared example image, or one region of it."""

    palette: Tensor
    """``(K, 3)``: colors of equal mass, in scaled Lab."""
    kept: Mapping[str, Tensor] = field(default_factory=dict)
    """Whatever else a match or a source of regions keeps, under names of its own. It is stored with a layer."""
    regions: Mapping[Label, "Example | None"] = field(default_factory=dict)
    """The regions of its label map. One that is too small to fit is ``None``."""
    memo: dict[str, Any] = field(default_factory=dict)
    """What has been derived from ``kept`` on the host. It is never stored."""

    @property
    def requires_grad(self) -> bool:
        return self.palette.requires_grad

    def to(self, device: torch.device) -> "Example":
        precise = color.precise_dtype(device)
        if self.palette.device == device and self.palette.dtype in (precise, torch.float32):
            return self
        kept = {
            name: part.to(device, precise if part.dtype == torch.float64 else part.dtype)
            for name, part in self.kept.items()
        }
        regions = {label: region and region.to(device) for label, region in self.regions.items()}
        return Example(self.palette.to(device, precise), kept, regions, self.memo)
