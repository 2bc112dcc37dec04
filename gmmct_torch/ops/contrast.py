"""How faint a picture is. Filters tell an edge from grain by its contrast, which darkness or fog scales down."""

from torch import Tensor

from .bounds import clamp
from .constants import FAINT_SPAN, MOST_STRETCH, SPAN_OUTLIERS, USUAL_SPAN
from .sampling import sample_colors

_SAMPLES = 1024
"""Ten of them then lie beyond each end of the span."""


def stretch_of(rgb: Tensor) -> Tensor:
    """``(B,)``: the factor that gives the colors ``(B, N, 3)`` a usual contrast. It is 1 for ordinary pictures."""
    ordered, skipped = rgb.sort(1).values, int(SPAN_OUTLIERS * rgb.shape[1])
    span = (ordered[:, -1 - skipped] - ordered[:, skipped]).amax(1).clamp(min=1e-6)
    stretch = span ** -((USUAL_SPAN - span) / (USUAL_SPAN - FAINT_SPAN)).clamp(0, 1)
    return clamp(stretch.minimum(MOST_STRETCH**2 * span), 1, None)


def stretch_of_pixels(pixels: Tensor, mass: Tensor | None) -> Tensor:
    return stretch_of(sample_colors(pixels, mass, _SAMPLES))
