"""Video through PyAV. Importing this folder names the extra if PyAV is missing."""

import importlib.util

if importlib.util.find_spec("av") is None:
    raise ValueError("video needs the extra 'video': install gmmct-torch[video], which adds PyAV")
