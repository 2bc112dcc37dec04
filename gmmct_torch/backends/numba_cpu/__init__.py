"""The fused CPU backend: kernels for ``operators``, and the EM's ``Mixture``."""

from .color import jitter_colors, to_lab, to_rgb
from .few_colors import move_colors
from .field import apply_field
from .fitting import hold_colors, spare_shadows
from .lut import apply_lut
from .lut_backward import apply_lut_backward
from .median_cut import median_cut
from .mixture import Mixture
from .nodes import count_at_nodes, lut_of_moves
from .quick_grade import cut_cells, fit_cells
from .rare_colors import distances_to_earlier, first_in_boxes, least_distances
from .sinkhorn import transport

__all__ = [
    "Mixture",
    "apply_field",
    "apply_lut",
    "apply_lut_backward",
    "count_at_nodes",
    "cut_cells",
    "distances_to_earlier",
    "first_in_boxes",
    "fit_cells",
    "hold_colors",
    "jitter_colors",
    "least_distances",
    "lut_of_moves",
    "median_cut",
    "move_colors",
    "spare_shadows",
    "to_lab",
    "to_rgb",
    "transport",
]
