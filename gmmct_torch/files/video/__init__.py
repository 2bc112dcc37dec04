"""Video through PyAV. Importing this folder names the extra if PyAV is missing or too old."""

import importlib.util

from ...runtime.versions import LEAST_PYAV, numbers_of

if importlib.util.find_spec("av") is None:
    raise ValueError("video needs the extra 'video': install gmmct-torch[video], which adds PyAV")

import av

if numbers_of(av.__version__) < LEAST_PYAV:
    raise ValueError(
        f"video needs PyAV {LEAST_PYAV[0]} or later, and this is {av.__version__}; install gmmct-torch[video]"
    )
