"""The colors of thumbnails, cut into cells. Source and example go the same way, so equal pictures get equal cells."""

from torch import Tensor

from ...ops import color, palette
from ...ops.constants import LEAST_SAMPLES
from ...ops.sampling import take
from ..thumbnails import Thumbnails
from .constants import TRANSPORT_CELLS


class Cells:
    """Each row of ``thumbnails`` in cells of equal mass."""

    def __init__(self, thumbnails: Thumbnails, cut: palette.MedianCut) -> None:
        chosen = thumbnails.sample(LEAST_SAMPLES)
        self.count, self._dtype = min(TRANSPORT_CELLS, chosen.shape[1]), color.precise_dtype(chosen.device)
        lab = color.rows_to_lab(take(thumbnails.rgb, chosen).to(self._dtype))
        order = palette.cell_order(lab, self.count, cut)
        self._members, self.member_lab = chosen.gather(1, order), take(lab, order)
        self.rgb = self.means(thumbnails.rgb)
        self.lab = color.rows_to_lab(self.rgb)

    def means(self, rows: Tensor) -> Tensor:
        """The mean of each cell's pixels in ``rows``."""
        return palette.cell_means(take(rows, self._members).to(self._dtype), self.count)
