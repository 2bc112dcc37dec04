"""Photographs that ship inside scikit-image, for the demo, the checks and the benchmarks.

astronaut (NASA) and rocket (SpaceX) are in the public domain; chelsea (Stefan van der Walt) and coffee
(Rachel Michetti) are CC0.
"""

import importlib.resources

import numpy as np

from ..files.reading import read_image

_FILES = {"astronaut": "astronaut.png", "chelsea": "chelsea.png", "coffee": "coffee.png", "rocket": "rocket.jpg"}


def photograph(name: str) -> np.ndarray:
    with importlib.resources.as_file(importlib.resources.files("skimage") / "data" / _FILES[name]) as path:
        return read_image(path)
