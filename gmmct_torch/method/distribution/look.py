"""This match as tables, fitted to its result on a sample of colors."""

from collections.abc import Sequence

from torch import Tensor

from ...backends.interface import Backend
from ...config import Config
from ...ops import tables
from ...ops.constants import TABLE_SIZE
from ...ops.local_affine import Thumbnail, Thumbnails
from .. import em
from . import transport

_REGRESSION_SAMPLES = 1 << 13
_LEAST_SHARE = 0.01  # Dividing by less would blow rounding errors up.


def distribution_tables(
    frames: Sequence[tuple[Tensor, Tensor | None]], palette: Tensor, config: Config, backend: Backend, progress: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The table that stands alone, the steeper one that is aimed for the locally affine filter, and its finish.

    The tables are fitted to the whole transfer's result on a sample of the thumbnails.
    """
    thumbnails = Thumbnails([Thumbnail(*frame) for frame in frames])
    aimed, finish = transport.fit_table(thumbnails, palette, backend.median_cut, whole=True)
    chosen = thumbnails.sample(_REGRESSION_SAMPLES)
    source, transported = thumbnails.rgb[chosen], thumbnails.filtered(aimed, finish)[chosen]

    before, after = (backend.to_lab(rgb.T[None, :, None]).to(rgb.dtype) for rgb in (source, transported))
    arrival = em.share_covered(config, config.iterations)
    way = arrival * (after - before) + transport.limit_pull(
        em.move_colors(after, None, palette, config, backend, progress)
    )
    result = backend.to_rgb(before + config.strength * way, before)[0, :, 0].T

    share = config.strength * arrival
    missing = result - source.lerp(transported, share)
    aimed = aimed + tables.regress(source, missing / max(share, _LEAST_SHARE), (17, TABLE_SIZE))
    table = tables.identity(TABLE_SIZE, source) + tables.regress(source, result - source, (3, 5, 9, 17, TABLE_SIZE))
    return table.clamp(0, 1), aimed, (share * finish).to(aimed.dtype)
