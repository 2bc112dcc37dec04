"""Nodes for ComfyUI. To install them, put a file with this line into ``custom_nodes/``::

    from gmmct_torch.comfyui import NODE_CLASS_MAPPINGS, NODE_DISPLAY_NAME_MAPPINGS

ComfyUI's own modules are imported only while a node runs.
"""

import importlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from . import Look, fit_look, transfer, transfer_frames
from .config import MATCHES, SCENES
from .frames import MOST_SAMPLES

__all__ = ["NODE_CLASS_MAPPINGS", "NODE_DISPLAY_NAME_MAPPINGS"]

Inputs = dict[str, dict[str, tuple[Any, ...]]]

_IMAGE, _MASK, _LOOK = ("IMAGE",), ("MASK",), ("GMMCT_LOOK",)
_STRENGTH = "FLOAT", {"default": 1.0, "min": 0.0, "max": 1.0, "step": 0.01}
_MASKS: dict[str, tuple[Any, ...]] = {"source_mask": _MASK, "example_mask": _MASK}


def _method(match: str) -> dict[str, tuple[Any, ...]]:
    scene = list(SCENES), {"default": "auto", "tooltip": "For grade: whether the pictures show the same scene."}
    return {"match": (list(MATCHES), {"default": match}), "scene": scene, "strength": _STRENGTH}


class _Node:
    CATEGORY, FUNCTION = "image/color transfer", "run"
    RETURN_TYPES: tuple[str, ...] = _IMAGE


class Transfer(_Node):
    DESCRIPTION = "Recolor each image in the colors of the example. White in a mask selects."

    @classmethod
    def INPUT_TYPES(cls) -> Inputs:
        return {"required": {"image": _IMAGE, "example": _IMAGE, **_method("nearest")}, "optional": _MASKS}

    def run(
        self, image: Tensor, example: Tensor, source_mask: Any = None, example_mask: Any = None, **method: Any
    ) -> tuple[Tensor]:
        def recolor(index: int) -> Tensor:
            masks = {
                "source_mask": _mask(source_mask, index, image),
                "example_mask": _mask(example_mask, index, example),
            }
            return transfer(_image(image, index), _image(example, index), **masks, **_options(**method))  # type: ignore

        return _collect(recolor, image)


class TransferFrames(_Node):
    DESCRIPTION = "Recolor a batch of frames through one table, or with follow through one that undoes their drift."

    @classmethod
    def INPUT_TYPES(cls) -> Inputs:
        settings = {"follow": ("BOOLEAN", {"default": True}), "strength": _STRENGTH}
        return {"required": {"frames": _IMAGE, "example": _IMAGE, **settings}, "optional": {"example_mask": _MASK}}

    def run(
        self, frames: Tensor, example: Tensor, follow: bool = True, strength: float = 1.0, example_mask: Any = None
    ) -> tuple[Tensor]:
        clip = (_image(frames, index) for index in range(len(frames))) if follow else frames.movedim(-1, 1)
        mask, options = _mask(example_mask, 0, example), _options("grade", strength=strength)
        results = transfer_frames(clip, _image(example, 0), follow, example_mask=mask, **options)
        return _collect(lambda _: next(results), frames)


class FitLook(_Node):
    DESCRIPTION = "Fit one look from the images to the example. The masks choose the colors to fit on."
    RETURN_TYPES = _LOOK

    @classmethod
    def INPUT_TYPES(cls) -> Inputs:
        return {"required": {"image": _IMAGE, "example": _IMAGE, **_method("grade")}, "optional": _MASKS}

    def run(
        self, image: Tensor, example: Tensor, source_mask: Any = None, example_mask: Any = None, **method: Any
    ) -> tuple[Look]:
        bar, chosen = _comfy("utils").ProgressBar(1), range(0, len(image), -(-len(image) // MOST_SAMPLES))
        look = fit_look(
            [_image(image, index) for index in chosen],
            _image(example, 0),
            source_mask=[_mask(source_mask, index, image) for index in chosen],
            example_mask=_mask(example_mask, 0, example),
            **_options(**method),
        )
        bar.update(1)
        return (look.to(_comfy("model_management").intermediate_device()),)


class ApplyLook(_Node):
    DESCRIPTION = "Apply a look. Without blur, equal colors stay equal from frame to frame."

    @classmethod
    def INPUT_TYPES(cls) -> Inputs:
        blur = "BOOLEAN", {"default": False}
        return {"required": {"image": _IMAGE, "look": _LOOK, "blur": blur}, "optional": {"mask": _MASK}}

    def run(self, image: Tensor, look: Look, blur: bool = False, mask: Any = None) -> tuple[Tensor]:
        device = _comfy("model_management").get_torch_device()
        return _collect(lambda i: look(_image(image, i), mask=_mask(mask, i, image), blur=blur, device=device), image)


class SaveLook(_Node):
    DESCRIPTION = "Save a look under the output folder, with a number that no file has yet."
    RETURN_TYPES, OUTPUT_NODE = (), True

    @classmethod
    def INPUT_TYPES(cls) -> Inputs:
        prefix = "STRING", {"default": "looks/gmmct"}
        return {"required": {"look": _LOOK, "filename_prefix": prefix, "format": (["cube", "look"],)}}

    def run(self, look: Look, filename_prefix: str = "looks/gmmct", format: str = "cube") -> dict[str, Any]:
        root = Path(os.path.realpath(importlib.import_module("folder_paths").get_output_directory()))
        names = (
            f"{filename_prefix}_{number:05}_.{'cube' if format == 'cube' else 'look'}" for number in range(1, 10**9)
        )
        path = Path(os.path.realpath(next(root / name for name in names if not os.path.lexists(root / name))))
        if not path.is_relative_to(root):
            raise ValueError(f"filename_prefix {filename_prefix!r} leads out of ComfyUI's output folder")
        path.parent.mkdir(parents=True, exist_ok=True)
        (look.to_cube if format == "cube" else look.save)(path)
        return {"ui": {"text": [str(path.relative_to(root))]}, "result": ()}


def _comfy(module: str) -> Any:
    return importlib.import_module(f"comfy.{module}")


def _options(match: str = "nearest", scene: str = "auto", strength: float = 1.0) -> dict[str, Any]:
    """Every widget has a value, so ``scene`` is passed on only where it applies."""
    options = {"match": match, "strength": strength, "device": _comfy("model_management").get_torch_device()}
    return options | ({"scene": scene} if match == "grade" else {})


def _image(batch: Tensor, index: int) -> Tensor:
    """A shorter batch repeats its last image."""
    return batch[min(index, len(batch) - 1)].movedim(-1, 0).clamp(0, 1)


def _mask(masks: Tensor | None, index: int, images: Tensor) -> Tensor | None:
    """One mask in the size of ``images``. A picture without alpha is loaded with a blank 64x64 mask, for none."""
    if masks is None or (masks.shape[-2:] == (64, 64) and not masks.any()):
        return None
    mask = _image(masks.reshape(-1, *masks.shape[-2:], 1), index).float()
    return functional.interpolate(mask[None], images.shape[1:3], mode="bilinear", antialias=True)[0, 0].clamp(0, 1)


def _collect(recolor: Callable[[int], Tensor], like: Tensor) -> tuple[Tensor]:
    """The progress bar raises if the user cancels."""
    bar, device = _comfy("utils").ProgressBar(len(like)), _comfy("model_management").intermediate_device()
    results = torch.empty(like.shape, dtype=like.dtype, device=device)
    for index in range(len(like)):
        results[index] = recolor(index).movedim(0, -1)
        bar.update(1)
    return (results,)


_TITLES = {
    Transfer: "Color Transfer",
    TransferFrames: "Color Transfer for Frames",
    FitLook: "Fit Look",
    ApplyLook: "Apply Look",
    SaveLook: "Save Look",
}
NODE_CLASS_MAPPINGS = {f"GMMCT{node.__name__}": node for node in _TITLES}
NODE_DISPLAY_NAME_MAPPINGS = {f"GMMCT{node.__name__}": f"{title} (gmmct)" for node, title in _TITLES.items()}
