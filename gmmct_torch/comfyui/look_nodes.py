"""The nodes that fit, apply, load and save looks."""

import importlib
import os
from pathlib import Path
from typing import Any

from torch import Tensor

from ..look import Look, fit_look
from ..method.clips import fades
from ..runtime.notes import note
from . import file_names, host, inputs
from .inputs import LOOK, Inputs, Node

_SUFFIXES = ".cube", ".look"
_IN_OUTPUT = " [output]"
"""ComfyUI's mark for a file that lies in the output folder, and not the input folder."""


class FitLook(Node):
    DESCRIPTION = "Fit one look from the images to the example. The masks choose the colors to fit on."
    RETURN_TYPES = (LOOK,)

    @classmethod
    def INPUT_TYPES(cls) -> Inputs:
        image = inputs.socket("IMAGE", "The images that the look is made for. One look serves them all.")
        masks = {
            "source_mask": inputs.mask("where the image's colors are fitted on"),
            "example_mask": inputs.EXAMPLE_MASK,
        }
        return {
            "required": {"image": image, "example": inputs.EXAMPLE, **inputs.method("grade")},
            "optional": masks | inputs.INVERSIONS | {"semantic": inputs.SEMANTIC_TABLE},
        }

    @host.showing_notes
    def run(
        self,
        image: Tensor,
        example: Tensor,
        source_mask: Tensor | None = None,
        example_mask: Tensor | None = None,
        invert_source_mask: bool = False,
        invert_example_mask: bool = False,
        **method: Any,
    ) -> tuple[Look]:
        host.tell_of_unused("example", example, 1)
        bar, chosen = host.comfy("utils").ProgressBar(1), fades.spread(len(image), fades.MOST_SAMPLES)
        source_masks = host.Masks("source_mask", source_mask, invert_source_mask, image)
        with host.cancellable():
            look = fit_look(
                [host.image_at(image, index) for index in chosen],
                host.image_at(example, 0),
                source_mask=[source_masks.at(index) for index in chosen],
                example_mask=host.Masks("example_mask", example_mask, invert_example_mask, example).at(0),
                device=host.device(),
                **host.options(**method),
            )
        bar.update(1)
        vars(look)["fitted_size"] = image.shape[2], image.shape[1]  # for the name that Save Look gives it
        return (look.to(host.comfy("model_management").intermediate_device()),)


class ApplyLook(Node):
    DESCRIPTION = "Apply a look. Without blur, equal colors stay equal from frame to frame."

    @classmethod
    def INPUT_TYPES(cls) -> Inputs:
        required = {
            "image": inputs.socket("IMAGE", "The images to recolor."),
            "look": inputs.socket(LOOK, "From Fit Look or Load Look."),
            "blur": inputs.switch("Keep fine detail under a look of nearest or distribution. Leave it off for video."),
        }
        return {
            "required": required,
            "optional": {"mask": inputs.mask("where the look is applied"), "invert": inputs.invert("mask")},
        }

    @host.showing_notes
    def run(
        self, image: Tensor, look: Look, blur: bool = False, mask: Any = None, invert: bool = False
    ) -> tuple[Tensor]:
        masks, device = host.Masks("mask", mask, invert, image), host.device()
        return host.collect(
            lambda index: look(host.image_at(image, index), mask=masks.at(index), blur=blur, device=device), image
        )


class LoadLook(Node):
    DESCRIPTION = "Load a .cube or .look file from the input folder, or one that Save Look wrote."
    RETURN_TYPES = (LOOK,)

    @classmethod
    def INPUT_TYPES(cls) -> Inputs:
        names = _looks_under(_folder("input")) + [name + _IN_OUTPUT for name in _looks_under(_folder("output"))]
        tooltip = "Put .cube and .look files anywhere under ComfyUI's input folder, and refresh to see them here."
        return {"required": {"file": (names, {"tooltip": tooltip})}}

    @classmethod
    def IS_CHANGED(cls, file: str) -> str:
        status = _path_of(file).stat()
        return f"{status.st_mtime_ns} {status.st_size}"

    @host.showing_notes
    def run(self, file: str) -> tuple[Look]:
        return (Look.load(_path_of(file)),)


class SaveLook(Node):
    DESCRIPTION = "Save a look under the output folder, numbered as Save Image numbers its files."
    RETURN_TYPES, OUTPUT_NODE = (), True

    @classmethod
    def INPUT_TYPES(cls) -> Inputs:
        tokens = "It may hold folders, %date:yyyy-MM-dd%, and %width% and %height% of the images that it was fitted on."
        formats = "cube opens in Resolve, Premiere and ffmpeg. look also keeps the blur."
        required = {
            "look": inputs.socket(LOOK, "From Fit Look or Load Look."),
            "filename_prefix": ("STRING", {"default": "looks/gmmct", "tooltip": f"The start of the name. {tokens}"}),
            "format": (["cube", "look"], {"tooltip": formats}),
        }
        return {"required": required}

    @host.showing_notes
    def run(self, look: Look, filename_prefix: str = "looks/gmmct", format: str = "cube") -> dict[str, Any]:
        width, height = vars(look).get("fitted_size", (0, 0))
        root, prefix = _folder("output"), file_names.expand(filename_prefix, width, height)
        first = Path(os.path.realpath(root / f"{prefix}_"))
        if not first.parent.is_relative_to(root):
            raise ValueError(f"filename_prefix {filename_prefix!r} leads out of ComfyUI's output folder")
        first.parent.mkdir(parents=True, exist_ok=True)
        path = file_names.next_free(first, ".cube" if format == "cube" else ".look")
        (look.to_cube if format == "cube" else look.save)(path)
        note(f"saved as {path.relative_to(root)}")
        return {"ui": {"text": [str(path.relative_to(root))]}, "result": ()}


def _folder(kind: str) -> Path:
    return Path(os.path.realpath(getattr(importlib.import_module("folder_paths"), f"get_{kind}_directory")()))


def _looks_under(folder: Path) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.suffix.lower() in _SUFFIXES)


def _path_of(file: str) -> Path:
    root = _folder("output" if file.endswith(_IN_OUTPUT) else "input")
    path = Path(os.path.normpath(root / file.removesuffix(_IN_OUTPUT)))
    if not path.is_relative_to(root):
        raise ValueError(f"{file!r} leads out of ComfyUI's input and output folders")
    return path
