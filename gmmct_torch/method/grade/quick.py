"""The quick grade, ``exact=False``: the fit by statistics on a quarter of the cells, as two operators.

With 64 cells, a transport's matrix fits one core's cache or one block of a GPU, so a kernel can hold a whole fit.
The source's cells carry no gradient; see ``source_gradient``. For the example's gradient the plain fit runs.
"""

import torch
from torch import Tensor

from ...backends import operators
from ...backends.registry import TensorSpec, operator
from ...ops import color, luts
from ...ops.palette import reduce_colors
from .constants import QUICK_CELLS, ROUND_LUT_SIZE, ROUNDS
from .transport_fit import TransportFit


@operator(lambda samples: TensorSpec((len(samples), QUICK_CELLS, 3), color.working_dtype(samples)))
def cut_cells(samples: Tensor) -> Tensor:
    """RGB ``samples`` ``(B, N, 3)``, of any image dtype, as the Lab means of cells of equal mass."""
    lab = operators.rows_to_lab(color.to_unit(samples, color.precise_dtype(samples.device)))
    return reduce_colors(lab, QUICK_CELLS, operators.median_cut).to(color.working_dtype(samples))


@operator(lambda cells, *_: TensorSpec((len(cells), *[ROUND_LUT_SIZE] * 3, 3), cells.dtype))
def fit_cells(cells: Tensor, targets: Tensor, strengths: Tensor | None) -> Tensor:
    """LUTs that carry the Lab ``cells`` ``(B, 64, 3)`` ``strengths`` ``(B,)`` of the way to the Lab ``targets``."""
    precise = color.precise_dtype(cells.device)
    fit = TransportFit(cells.to(precise), targets.to(precise), cells.dtype)
    for _ in range(ROUNDS):
        fit.step()
    return luts.weaken(fit.lut(ROUND_LUT_SIZE), strengths)


def fit_luts(samples: Tensor, palettes: Tensor, strengths: Tensor | None = None) -> Tensor:
    """A LUT for each image's ``samples``. The ``palettes`` are longer if another match has stored them."""
    cells, targets = cut_cells(samples.detach()), reduce_colors(palettes, QUICK_CELLS, operators.median_cut)
    if strengths is not None and strengths.requires_grad and torch.is_grad_enabled():  # The fit can stay fused.
        return luts.weaken(fit_cells(cells, targets, None), strengths)
    return fit_cells(cells, targets, strengths)
