"""What the EM loop asks of a backend."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ..ops.matern import Bumps
from ..ops.outlines import Outline


@dataclass(frozen=True)
class Problem:
    """A batch of mixtures to fit. Colors are in scaled Lab."""

    colors: Tensor
    """``(B, 3, H, W)``: where the centers start, whose neighbors they get and whose detail they keep."""
    mass: Tensor | None
    """``(B, 1, H, W)`` in [0, 1]: each pixel's weight in the sums. A pixel of mass 0 takes no part."""
    palette: Tensor
    """``(B, K, 3)``."""
    neighbors: int
    """At most ``K``."""
    variance: float
    alpha: float
    mu: float
    kernel_size: int


class Mixture(Protocol):
    """The state of the EM. None of its methods waits for a GPU."""

    def step(self) -> None:
        """Run one iteration: Eq. 3, 9 and 10."""

    def displacement(self) -> Tensor:
        """``X - S`` as ``(B, 3, H, W)``. The next ``step`` may overwrite it."""

    def log_density(self) -> Tensor:
        """``log sum_m mass_m var_m^-1.5 e_mk`` as ``(B, K)``; minus infinity where no pixel reaches."""


class Backend(Protocol):
    """Every operation whose cost grows with the pixels, or that a fit repeats. ``eager.TorchBackend`` defines them.

    *Pixels* are RGB ``(B, 3, H, W)`` in any image dtype and with any strides. *Rows* are a few colors ``(..., 3)``.
    """

    name: str
    search: str
    """One of ``config.SEARCHES``: how ``start`` finds the neighbors."""
    pixels_at_once: int
    """How many pixels a chain of tensor operations should cover, to bound its memory."""
    images_at_once: int
    """How many images the small tensors of a palette or a table fit should cover: a cache's worth, or a GPU's."""
    tables_at_once: int
    """The same for the fit of a grade, whose tensors are smaller still."""

    def to_lab(self, pixels: Tensor) -> Tensor:
        """Pixels as floats in scaled Lab."""

    def to_rgb(self, lab: Tensor, like: Tensor) -> Tensor:
        """Scaled Lab as pixels of ``like``'s dtype."""

    def rows_to_lab(self, rgb: Tensor) -> Tensor:
        """See ``color.rows_to_lab``."""

    def rows_to_rgb(self, lab: Tensor) -> Tensor:
        """See ``color.rows_to_rgb``."""

    def transport(self, colors: Tensor, targets: Tensor, blur: float, rho: Tensor | None = None) -> Tensor:
        """See ``sinkhorn.moves``."""

    def matern(self, colors: Tensor, centers: Tensor, bumps: Bumps) -> Tensor:
        """See ``matern.between_colors``."""

    def spare_shadows(self, targets: Tensor, source: Tensor, weight: Tensor) -> Tensor:
        """See ``shadows.spare_shadows``."""

    def hold_colors(self, rgb: Tensor, lightness: Tensor, outline: Outline) -> Tensor:
        """Rows ``(B, P, 3)`` with a new ``lightness`` ``(B, P)``, and their chroma pulled inside the ``outline``."""

    def median_cut(self, levels: Tensor, size: int) -> Tensor:
        """See ``palette.median_cut``."""

    def start(self, problem: Problem) -> Mixture:
        """Find the neighbors and take the first E-step."""

    def apply_table(self, pixels: Tensor, tables: Tensor, blur: Tensor | None, selected: Tensor | None) -> Tensor:
        """Pixels through ``tables``, one for all or one each, with the change blurred among the ``selected`` ones."""

    def apply_affine(self, pixels: Tensor, field: Tensor, dtype: torch.dtype, tables: Tensor | None = None) -> Tensor:
        """Pixels, through ``tables`` if there are any, plus the change that ``field`` makes (see ``ops.fields``)."""
