"""Several images as the frames of one clip, so that one color table serves them all.

A table treats a pixel alike wherever it lies. So images of many sizes are not padded to the largest one, which would
cost its pixels for each. Their pixels follow each other row by row, and fill frames of that size. The rest of
the last frame gets an even sample of all images, so that each still counts by its pixels, and no mask is needed.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..ops import color


def packed(clips: Sequence[Tensor], masks: Sequence[Tensor | None]) -> tuple[Tensor, Tensor | None]:
    """``clips`` ``(B, T, C, H, W)`` of one ``B`` as one, with its mask. Of several kinds, they become RGB floats."""
    if len(clips) == 1:
        return clips[0], masks[0]
    if any(each.shape[2] != clips[0].shape[2] or each.dtype != clips[0].dtype for each in clips):
        clips = [color.to_unit(each, torch.float32) for each in clips]
        masks = [_without_transparent(each, mask) for each, mask in zip(clips, masks, strict=True)]
        clips = [each[:, :, :3].expand(-1, -1, 3, -1, -1) for each in clips]
    with torch.autocast("cpu", enabled=False):  # There, ``cat`` refuses one kind of half under the other.
        frames = color.rearrange(_as_frames, *clips)
    if all(mask is None for mask in masks):
        return frames, None
    weights = [
        torch.ones_like(each[:, :, :1], dtype=torch.float32) if mask is None else mask.float()
        for each, mask in zip(clips, masks, strict=True)
    ]
    return frames, _as_frames(*weights)


def unpacked(frames: Tensor, clips: Sequence[Tensor]) -> list[Tensor]:
    """The part of ``frames`` that belongs to each of the ``clips`` that were packed."""
    is_whole = [each.shape[3:] == frames.shape[3:] for each in clips]
    lengths = [each.shape[1] for each, whole in zip(clips, is_whole, strict=True) if whole]
    wholes = list(frames[:, : sum(lengths)].split(lengths, 1))
    pixels, parts = _in_a_row(frames[:, sum(lengths) :]), []
    for each, whole in zip(clips, is_whole, strict=True):
        if whole:
            parts.append(wholes.pop(0))
        else:
            count = each.shape[1] * each.shape[3] * each.shape[4]
            parts.append(pixels[:, :, :count].unflatten(2, (each.shape[1], *each.shape[3:])).transpose(1, 2))
            pixels = pixels[:, :, count:]
    return parts


def _as_frames(*clips: Tensor) -> Tensor:
    """Those of the largest size come first, as whole pictures, in which a shared scene can still be found."""
    height, width = clips[0].shape[3:]
    for each in clips:
        if each.shape[3] * each.shape[4] > height * width:
            height, width = each.shape[3:]
    frames = [each for each in clips if each.shape[3:] == (height, width)]
    if others := [_in_a_row(each) for each in clips if each.shape[3:] != (height, width)]:
        count = sum([each.shape[2] for each in others])
        everything = torch.cat([*others, *[_in_a_row(each) for each in frames]], 2)
        filling = _evenly_from(everything, -count % (height * width))
        frames.append(torch.cat([*others, filling], 2).unflatten(2, (-1, height, width)).transpose(1, 2))
    return torch.cat(frames, 1)


def _evenly_from(pixels: Tensor, count: int) -> Tensor:
    return pixels.index_select(2, torch.arange(count, device=pixels.device) * pixels.shape[2] // max(count, 1))


def _in_a_row(clips: Tensor) -> Tensor:
    """``(B, C, pixels)``."""
    return clips.transpose(1, 2).flatten(2)


def _without_transparent(clips: Tensor, mask: Tensor | None) -> Tensor | None:
    if clips.shape[2] < 4:
        return mask
    is_visible = (clips[:, :, 3:] > 0).float()
    return is_visible if mask is None else mask * is_visible
