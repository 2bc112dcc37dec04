"""Video through PyAV, which only the modules of this folder import."""

import importlib.util

if importlib.util.find_spec("av") is None:
    raise ValueError("video needs the extra 'video': install gmmct-torch[video], which adds PyAV")
