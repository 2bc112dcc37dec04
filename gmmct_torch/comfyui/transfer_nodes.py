"""The nodes that recolor images and frames."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from ..frames import transfer_frames
from ..modules import ColorTransfer
from . import host, inputs
from .inputs import Inputs, Node


class Transfer(Node):
    DESCRIPTION = "Recolor each image in the colors of the example. It starts on the paper's gentle shift."
    DEFAULT_MATCH = "nearest"

    @classmethod
    def INPUT_TYPES(cls) -> Inputs:
        required = {
            "image": inputs.socket("IMAGE", "The images to recolor."),
            "example": inputs.socket("IMAGE", "Whose colors are taken: one picture for all images, or one for each."),
            **inputs.method(cls.DEFAULT_MATCH),
        }
        optional = {
            "source_mask": inputs.mask("where the image is recolored"),
            "example_mask": inputs.EXAMPLE_MASK,
            "semantic": inputs.switch("Match sky to sky and hair to hair. It needs gmmct-torch[semantic]."),
            "local": inputs.switch("For grade: put the same scene right place by place, as after an upscaler."),
            **inputs.INVERSIONS,
        }
        return {"required": required, "optional": optional}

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
    ) -> tuple[Tensor]:
        host.tell_of_unused("example", example, len(image))
        source_masks = host.Masks("source_mask", source_mask, invert_source_mask, image)
        example_masks = host.Masks("example_mask", example_mask, invert_example_mask, example)
        options, device = host.options(**{"match": self.DEFAULT_MATCH, **method}), host.device()

        @functools.lru_cache(1)  # One example is prepared once for the whole batch.
        def layer(example_place: int, mask_place: int) -> ColorTransfer:
            colors = host.image_at(example, example_place).to(device)
            return ColorTransfer(colors, example_mask=example_masks.at(mask_place), **options)

        def recolor(index: int) -> Any:
            prepared = layer(min(index, len(example) - 1), example_masks.place_of(index))
            return prepared(host.image_at(image, index).to(device), source_mask=source_masks.at(index))

        return host.collect(recolor, image)


class Grade(Transfer):
    DESCRIPTION = (
        "Give each image the mood of the example, or the example's own colors back if it shows the same scene."
    )
    DEFAULT_MATCH = "grade"


class TransferFrames(Node):
    DESCRIPTION = "Recolor a batch of frames without flicker: by one LUT, by following drift, or frame to frame."

    @classmethod
    def INPUT_TYPES(cls) -> Inputs:
        required = {
            "frames": inputs.socket("IMAGE", "The frames of one clip, in order."),
            "example": inputs.socket(
                "IMAGE", "One picture whose colors are taken, or with paired the original frames."
            ),
            "follow": inputs.switch("Undo colors that drift during the clip. Off, one LUT serves all frames.", True),
            "strength": inputs.STRENGTH,
        }
        optional = {
            "example_mask": inputs.EXAMPLE_MASK,
            "source_mask": inputs.mask("where to recolor: one mask for all frames, or one for each"),
            "paired": inputs.switch("Match each frame to the example's frame of the same number. It overrides follow."),
            "local": inputs.switch("With paired: put each frame right place by place, as after a tiled upscaler."),
            **inputs.INVERSIONS,
            "semantic": inputs.SEMANTIC_TABLE,
        }
        return {"required": required, "optional": optional}

    @host.showing_notes
    def run(
        self,
        frames: Tensor,
        example: Tensor,
        follow: bool = True,
        strength: float = 1.0,
        example_mask: Tensor | None = None,
        source_mask: Tensor | None = None,
        paired: bool = False,
        local: bool = False,
        invert_source_mask: bool = False,
        invert_example_mask: bool = False,
        semantic: bool = False,
    ) -> tuple[Tensor]:
        if not paired:
            host.tell_of_unused("example", example, 1)
        if example_mask is not None and example_mask.ndim > 2:
            host.tell_of_unused("example_mask", example_mask, 1)
        examples = _Lazy(functools.partial(host.image_at, example), len(example))
        results = transfer_frames(
            _Lazy(functools.partial(host.image_at, frames), len(frames)),
            examples if paired else examples[0],
            follow and not paired,
            paired=paired,
            source_masks=_Lazy(host.Masks("source_mask", source_mask, invert_source_mask, frames).at, len(frames)),
            example_mask=host.Masks("example_mask", example_mask, invert_example_mask, example).at(0),
            device=host.device(),
            strength=strength,
            local=local,
            semantic=semantic,
        )
        collected = host.collect(lambda _: next(results), frames)
        next(results, None)  # The end of a clip may bring a last note.
        return collected


class _Lazy(Sequence[Any]):
    """Items that are made when they are asked for, so that a long clip is not copied as a whole."""

    def __init__(self, make: Callable[[int], Any], count: int) -> None:
        self._make, self._places = make, range(count)

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Any:
        return self._make(self._places[index])
