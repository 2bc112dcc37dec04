"""The fused CUDA backend: kernels for ``operators``, and the EM's ``Mixture``."""

from .fitting import jitter_colors, median_cut, rows_to_lab, rows_to_rgb, spare_shadows
from .launch import check_machine
from .lut import apply_lut, apply_lut_backward
from .mixture import Mixture, move_colors
from .nodes import count_at_nodes, lut_of_moves
from .pixels import apply_field, to_lab, to_rgb
from .quick_grade import cut_cells, fit_cells
from .sinkhorn import transport

__all__ = [
    "Mixture",
    "apply_field",
    "apply_lut",
    "apply_lut_backward",
    "check_machine",
    "count_at_nodes",
    "cut_cells",
    "fit_cells",
    "jitter_colors",
    "lut_of_moves",
    "median_cut",
    "move_colors",
    "rows_to_lab",
    "rows_to_rgb",
    "spare_shadows",
    "to_lab",
    "to_rgb",
    "transport",
]
