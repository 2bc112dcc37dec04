"""Photographs for the demo, the checks and the benchmarks.

pagoda, meadow and peaks are credited in photographs/CREDIT.txt. The others ship inside scikit-image:
astronaut (NASA) and rocket (SpaceX) are in the public domain; chelsea (Stefan van der Walt) and coffee
(Rachel Michetti) are CC0.
"""

import importlib.resources

import numpy as np

from ..files.reading import read_image

_FILES = {"astronaut": "astronaut.png", "chelsea": "chelsea.png", "coffee": "coffee.png", "rocket": "rocket.jpg"}


def photograph(name: str) -> np.ndarray:
    package, place = ("skimage", f"data/{_FILES[name]}") if name in _FILES else (__package__, f"photographs/{name}.jpg")
    with importlib.resources.as_file(importlib.resources.files(package) / place) as path:
        return read_image(path)
