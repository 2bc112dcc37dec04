"""The inputs that the nodes share, each with its tooltip.

A saved workflow holds the values of a node's widgets by their places. So a new input is optional, and goes last.
"""

from typing import Any

from ..config import MATCHES, SCENES

Input = tuple[Any, dict[str, Any]]
Inputs = dict[str, dict[str, Input]]

LOOK = "GMMCT_LOOK"


class Node:
    CATEGORY, FUNCTION = "image/color transfer", "run"
    RETURN_TYPES: tuple[str, ...] = ("IMAGE",)


def socket(kind: str, tooltip: str) -> Input:
    return kind, {"tooltip": tooltip}


def switch(tooltip: str, default: bool = False) -> Input:
    return "BOOLEAN", {"default": default, "tooltip": tooltip}


def mask(white_is: str) -> Input:
    warning = "Load Image's mask is white where the file is transparent, so switch invert on to select what is visible."
    return socket("MASK", f"White is {white_is}. {warning}")


def invert(name: str) -> Input:
    return switch(f"Swap black and white in {name}, so that black selects.")


def method(match: str) -> dict[str, Input]:
    matches = "nearest: the paper's gentle shift. grade: a natural change of mood. distribution: the whole palette."
    return {
        "match": (list(MATCHES), {"default": match, "tooltip": matches}),
        "scene": (list(SCENES), {"default": "auto", "tooltip": "For grade: whether the pictures show the same scene."}),
        "strength": STRENGTH,
    }


EXAMPLE = socket("IMAGE", "The picture whose colors are taken. It may have any size.")
EXAMPLE_MASK = mask("where the example's colors are taken from")
STRENGTH: Input = (
    "FLOAT",
    {
        "default": 1.0,
        "min": 0.0,
        "max": 1.0,
        "step": 0.01,
        "tooltip": "0 leaves the image as it is, and 1 goes all the way.",
    },
)
INVERSIONS = {"invert_source_mask": invert("source_mask"), "invert_example_mask": invert("example_mask")}


SEMANTIC_TABLE = switch("For grade: match like to like, in one LUT. It needs gmmct-torch[semantic].")
