"""What is compared. Each function recolors float images ``(B, 3, H, W)``, given a batch of examples."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from kornia.augmentation import ColorJiggle
from torch import Tensor

import gmmct_torch as gmmct
from gmmct_torch.method.random_draws import draw_jitters
from gmmct_torch.ops import color

from .. import peers

Recolor = Callable[[Tensor, Tensor], Tensor]

_BATCH = 16


class Augmentation(NamedTuple):
    recolor: Recolor
    sees_other_site: bool


def _color_jitter(images: Tensor, examples: Tensor) -> Tensor:
    """Strong: any hue at all."""
    return ColorJiggle(0.4, 0.4, 0.8, 0.5, p=1.0)(images)  # type: ignore[no-any-return]


def _shift_and_scale(images: Tensor, examples: Tensor) -> Tensor:
    """The draws of ``jitter=1``, applied to the pixels themselves."""
    lab, (shifts, factors) = color.to_lab(images), draw_jitters(len(images), 1.0)[..., None, None].split(3, 1)
    return color.to_rgb(lab.mean((2, 3), keepdim=True).lerp(lab, factors) + shifts)


def _reinhard(images: Tensor, examples: Tensor) -> Tensor:
    return peers.reinhard(images, examples[torch.randint(len(examples), (len(images),))])


def _albumentations(name: str, key: str, images: Tensor, examples: Tensor) -> Tensor:
    """One of its transforms, with its defaults. It takes the examples under ``key``."""
    transform = getattr(peers.albumentations(), name)(p=1)
    transform.set_random_seed(int(torch.randint(1 << 30, ())))
    ours, theirs = (
        color.from_unit(each, torch.uint8).permute(0, 2, 3, 1).contiguous().numpy() for each in (images, examples)
    )
    results = [transform(image=image, **{key: list(theirs)})["image"] for image in ours]
    return torch.from_numpy(np.stack(results)).permute(0, 3, 1, 2) / 255


def _ours(sees_other_site: bool, **options: Any) -> Augmentation:
    def recolor(images: Tensor, examples: Tensor) -> Tensor:
        augment = gmmct.RandomColorTransfer(examples if sees_other_site else None, p=1.0, **options)
        return torch.cat([augment(batch) for batch in images.split(_BATCH)])

    return Augmentation(recolor, sees_other_site)


AUGMENTATIONS = {
    "none": Augmentation(lambda images, _: images, False),
    "color jitter": Augmentation(_color_jitter, False),
    "shift and scale in Lab": Augmentation(_shift_and_scale, False),
    "grade with jitter, no examples": _ours(False, match="grade", jitter=1.0),
    "Reinhard": Augmentation(_reinhard, True),
    "histogram matching": Augmentation(partial(_albumentations, "HistogramMatching", "hm_metadata"), True),
    "FDA": Augmentation(partial(_albumentations, "FDA", "fda_metadata"), True),
    "nearest": _ours(True),
    "grade": _ours(True, match="grade"),
    "grade with jitter": _ours(True, match="grade", jitter=1.0),
}

NORMALIZERS: dict[str, Recolor] = {
    "as they are": lambda images, _: images,
    "Reinhard": peers.reinhard,
    "grade": lambda images, pool: gmmct.transfer(images, pool, match="grade", exact=False),
}
"""For the pictures that are scored. The one example is the pool of the training images."""
