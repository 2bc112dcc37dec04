"""This match as tables, fitted to its result on a sample of colors."""

from collections.abc import Sequence

from torch import Tensor

from ...backends.interface import Backend
from ...config import Config
from ...ops import tables
from ...ops.constants import TABLE_SIZE
from ...ops.sampling import take
from ...pictures.picture import Picture
from .. import em
from ..example import Example
from . import transport
from .bumps import used_nodes
from .cells import Cells, Thumbnails
from .constants import WHOLE

_REGRESSION_SAMPLES = 1 << 13
"""Half of a thumbnail's pixels."""
_LEAST_SHARE = 0.01  # Dividing by less would blow rounding errors up.


def fit_parts(
    frames: Sequence[Picture], example: Example, config: Config, backend: Backend, progress: bool
) -> dict[str, Tensor]:
    """``table`` stands alone. A steeper one goes through the locally affine filter; docs/looks.md has the keys."""
    thumbnails, cut = Thumbnails(frames, joined=True), backend.median_cut
    nodes = used_nodes(thumbnails).nonzero()[None, :, 1]
    targets = transport.targets_of([example], cut)
    fit = transport.fit_tables(thumbnails, Cells(thumbnails, cut), targets, nodes, WHOLE, backend, whole=True)
    chosen = thumbnails.sample(_REGRESSION_SAMPLES)
    source, moved = (take(rows, chosen)[0] for rows in (thumbnails.rgb, thumbnails.filtered(fit.tables, fit.last_map)))

    before, after = (backend.to_lab(rgb.T[None, :, None]).to(rgb.dtype) for rgb in (source, moved))
    covered = em.share_covered(config, config.iterations)
    shift = em.move_colors(after, None, example.palette, config, backend, progress)
    way = covered * (after - before) + transport.limit_shift(shift, fit.difference)
    result = backend.to_rgb(before + config.strength * way, before)[0, :, 0].T

    share = config.strength * covered
    missing = result - source.lerp(moved, share)
    steep = fit.tables[0] + tables.regress(source, missing / max(share, _LEAST_SHARE), (17, TABLE_SIZE))
    table = tables.identity(TABLE_SIZE, source) + tables.regress(source, result - source, (3, 5, 9, 17, TABLE_SIZE))
    return {"table": table.clamp(0, 1), "aimed": steep, "finish": (share * fit.last_map[0]).to(steep.dtype)}
