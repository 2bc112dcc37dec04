"""Nodes for ComfyUI. docs/comfyui.md says how to install them.

ComfyUI's own modules are imported only while it asks something of a node.
"""

from .look_nodes import ApplyLook, FitLook, LoadLook, SaveLook
from .transfer_nodes import Grade, Transfer, TransferFrames

__all__ = ["NODE_CLASS_MAPPINGS", "NODE_DISPLAY_NAME_MAPPINGS"]

_TITLES = {
    Grade: "Color Grade",
    Transfer: "Color Transfer",
    TransferFrames: "Color Transfer for Frames",
    FitLook: "Fit Look",
    ApplyLook: "Apply Look",
    LoadLook: "Load Look",
    SaveLook: "Save Look",
}
NODE_CLASS_MAPPINGS = {f"GMMCT{node.__name__}": node for node in _TITLES}
NODE_DISPLAY_NAME_MAPPINGS = {f"GMMCT{node.__name__}": f"{title} (gmmct)" for node, title in _TITLES.items()}
