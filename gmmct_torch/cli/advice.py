"""Look at a result of ``nearest``, and say so if another flag would serve the picture better."""

import logging

import numpy as np

from ..config import Config
from ..method import em
from ..method.nearest.probes import torn_share
from ..ops import color, sampling
from ..pictures.images import as_picture

_BARELY_VISIBLE = 2.3
"""In Delta E."""
_SAMPLES = 1 << 12
"""So many pixels tell the mean change."""
_MOST_TORN = 0.005
"""With a larger share of torn probes, the patches are plain to see."""

_log = logging.LoggerAdapter(logging.getLogger("gmmct_torch"), {"is_about_a_picture": True})


def note_if_unchanged(source: np.ndarray, result: np.ndarray, mask: np.ndarray | None, config: Config) -> None:
    """Point to the other matches if ``result`` differs from ``source`` by less than anyone would see."""
    if config.match != "nearest":
        return
    before = as_picture(source, "source", mask)
    after = as_picture(result, "result")
    mass = before.mass()
    effort = config.strength * em.share_covered(config, config.iterations)
    if effort <= 0 or (mass is not None and not mass.any()):
        return
    old, new = (sampling.sample_lab(each.pixels, mass, _SAMPLES)[0] for each in (before, after))
    change = float(color.unscaled(new - old).norm(dim=1).mean())
    if change < _BARELY_VISIBLE * effort:
        _log.info(
            f"the picture hardly changed (mean Delta E {change:.1f}), as the example already has most of its "
            "colors; try --match distribution or --match grade"
        )


def note_if_torn(source: np.ndarray, result: np.ndarray, mask: np.ndarray | None, config: Config) -> None:
    """Point to ``--coherent`` if ``result`` has steps where ``source`` is smooth."""
    if config.match != "nearest" or config.coherent:
        return
    if torn_share(as_picture(source, "source", mask), as_picture(result, "result")) > _MOST_TORN:
        _log.info("smooth areas were torn into patches; --coherent mends that")
