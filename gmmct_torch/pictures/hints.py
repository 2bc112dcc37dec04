"""What the keys on the way to a sample's entry hint at. A sample's only photograph is its image under any key."""

from collections.abc import Sequence
from typing import Any, Literal

Hint = Literal["image", "clip", "some image", "mask", "target", "map", ""]
"""``"image"`` and ``"clip"`` are for plain keys, such as ``img2`` or ``frames``. ``left_image`` is ``"some image"``."""

_CLIP_WORDS = ("frame", "video")
_IMAGE_WORDS = ("image", "img", "rgb", "photo", "picture", "pixelvalue", *_CLIP_WORDS)
_MAP_WORDS = ("seg", "segmentation", "annotation", "depth", "disparity", "flow", "normal", "heatmap")


def hint_in(path: Sequence[Any], by_own_key: bool = False) -> Hint:
    """That of the innermost key which has one, or ``by_own_key`` of the innermost key alone."""
    for key in path[::-1]:
        if isinstance(key, str) and ((hint := _hint_of(_words_of(key))) or by_own_key):
            return hint
    return ""


def _hint_of(words: list[str]) -> Hint:
    if "mask" in words or "label" in words:
        return "mask"
    if any(word in _MAP_WORDS for word in words):
        return "map"
    if len(words) != 1:
        return "some image" if any(word in _IMAGE_WORDS for word in words) else ""
    if words[0] in ("target", "gt"):
        return "target"
    return "clip" if words[0] in _CLIP_WORDS else "image" if words[0] in _IMAGE_WORDS else ""


def _words_of(key: str) -> list[str]:
    """In the singular: ``leftImages2`` has "left" and "image". The compiler of torch 2.6 cannot follow ``re``."""
    spaced, previous = "", ""
    for letter in key.replace("pixel_values", "pixelvalues"):
        begins_a_word = letter.isupper() and previous.islower()
        spaced, previous = spaced + " " * begins_a_word + (letter if letter.isalpha() else " "), letter
    return [word.removesuffix("s") for word in spaced.lower().split()]
