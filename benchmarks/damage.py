"""Measure how much of a picture a transfer has torn into patches, and how much it has flattened."""

import numpy as np
from skimage.color import rgb2lab

_DISTANCE = 4
"""Pixels are compared with those so far to the right and below."""


def damage(result: np.ndarray, source: np.ndarray) -> dict[str, float]:
    """Return the percentages of the pairs of nearby pixels that are torn, and that are flattened.

    A pair is torn if its Delta E has grown past three times what it was, plus 3. It is flattened if its Delta E was
    above 2, and has fallen below a quarter of that.
    """
    before = _contrasts(source)
    after = _contrasts(result)
    is_torn = after > 3 * before + 3
    is_flattened = (before > 2) & (after < before / 4)
    return {"torn, %": 100 * float(is_torn.mean()), "flattened, %": 100 * float(is_flattened.mean())}


def _contrasts(image: np.ndarray) -> np.ndarray:
    lab = rgb2lab(image)
    down = lab[_DISTANCE:] - lab[:-_DISTANCE]
    across = lab[:, _DISTANCE:] - lab[:, :-_DISTANCE]
    return np.concatenate([np.linalg.norm(steps, axis=2).ravel() for steps in (down, across)])
