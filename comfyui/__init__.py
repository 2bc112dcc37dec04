"""The node pack of gmmct-torch. Link or copy this folder into ComfyUI's ``custom_nodes/``."""

import importlib.util
import sys

if importlib.util.find_spec("gmmct_torch") is None:
    raise ImportError(f"these nodes need gmmct-torch; in its clone, run: {sys.executable} -m pip install .")

from gmmct_torch.comfyui import NODE_CLASS_MAPPINGS, NODE_DISPLAY_NAME_MAPPINGS

__all__ = ["NODE_CLASS_MAPPINGS", "NODE_DISPLAY_NAME_MAPPINGS"]
