"""A whole transfer as one operator, which is what ``torch.compile``, ``torch.export`` and the meta device see.

Inside a transfer, sizes depend on the picture's size and on its values. Behind an operator they need no tracing, so a
graph serves any batch and any size, and runs the same fused kernels as an eager call. No value is checked there.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .backends.registry import Result, register
from .config import Config
from .method.clips.batched import recolor_clips
from .method.examples import Examples, from_buffers
from .method.recoloring import Place, Recoloring
from .method.strengths import Strengths
from .ops import color
from .pictures.images import as_picture
from .pictures.picture import Picture
from .runtime import chunks, context, tracing

_PARTNER_PIXELS = 1 << 13
"""An image that serves as an example for one call only is thinned out to so many pixels, or it would take longer to
prepare than to recolor."""


def is_in_graph(images: object) -> bool:
    return tracing.is_active() or (isinstance(images, Tensor) and images.is_meta)


def refuse_what_needs_plain_torch(name: str) -> None:
    """A transfer is an operator of our own, which ONNX and ``torch.func`` cannot look into."""
    instead = "fit a look (fit_look), and use the Look or functional.apply_lut, which are standard operators"
    if tracing.is_making_onnx():
        raise ValueError(f"{name} fits anew at each call, which ONNX cannot express; {instead}")
    if tracing.is_transforming():
        raise ValueError(
            f"{name} cannot run under vmap or torch.func.grad; it takes a batch as it is, and has gradients by "
            f"backward(). Or {instead}"
        )


def like_image(image: Tensor, *_: object) -> Result:
    """The shape rule for images ``(B, C, H, W)``. Gray becomes RGB."""
    batch, channels, height, width = image.shape
    layout = torch.contiguous_format if channels == 1 else chunks.layout_of(image)
    return Result((batch, 3 if channels == 1 else channels, height, width), image.dtype, layout)


def options_of(config: Config) -> tuple[Any, ...]:
    """The last arguments of ``recolor``."""
    em = config.iterations, config.alpha, config.mu, config.initial_variance, config.kernel_size, config.neighbors
    return *em, config.palette_size, config.match, config.scene, config.exact


def recolor(
    source: Tensor,
    source_mask: Tensor | None,
    example: Tensor | None,
    example_mask: Tensor | None,
    stacks: list[Tensor],
    names: str,
    picks: Tensor | None,
    strength: float,
    strengths: Tensor | None,
    is_kept: Tensor | None,
    clips: Tensor | None,
    search: str,
    iterations: int,
    alpha: float,
    mu: float,
    variance: float,
    kernel_size: int,
    neighbors: int,
    palette_size: int | None,
    match: str,
    scene: str,
    exact: bool,
) -> Tensor:
    """What a layer does to the batch ``source``, once it has drawn. See ``recolor_drawn``.

    The examples are the batch ``example``, or else the bank of ``stacks`` with these space-separated ``names``.
    """
    em = iterations, alpha, mu, variance, kernel_size, neighbors, palette_size
    config = Config(*em, match=match, scene=scene, exact=exact)  # type: ignore[arg-type]
    with context.using(checks_values=False):
        examples: Sequence[Examples] | Picture = singles(from_buffers(dict(zip(names.split(), stacks, strict=True))))
        if example is not None:
            examples = as_picture(example, "example", example_mask)
        drawn = picks, strength if strengths is None else strengths, is_kept, clips
        place = Place(source.device, context.current().backend, search)
        return recolor_drawn(as_picture(source, "source", source_mask), examples, *drawn, config, place)


recolor_operator = register(recolor, like_image)


def recolor_drawn(
    source: Picture,
    examples: Sequence[Examples] | Picture,
    picks: Tensor | None,
    strength: Tensor | float,
    is_kept: Tensor | None,
    clips: Tensor | None,
    config: Config,
    place: Place,
) -> Any:
    """Each image that ``is_kept`` takes the example that it ``picks``: with no ``examples``, an image of the source.

    Images in a row that have one number in ``clips`` are the frames of a clip.
    """
    strengths = Strengths.of(strength, len(source))
    if is_kept is not None:
        strengths = strengths.times(is_kept)

    if not len(examples):
        step = math.ceil(math.sqrt(source.pixels[0, 0].numel() / _PARTNER_PIXELS))
        examples, has_colors = _as_partners(source.map(lambda images: images.detach()[:, :, ::step, ::step]))
        if has_colors is not None and picks is not None:
            strengths = strengths.times(has_colors[picks.to(has_colors.device)])
    chosen: list[Picture | Examples]
    if picks is None:
        chosen = [examples if isinstance(examples, Picture) else examples[0]]
    elif isinstance(examples, Picture):
        chosen = [examples.map(lambda images: color.rearrange(lambda each: each[picks.to(each.device)], images))]
    else:
        chosen = [examples[index] for index in picks.tolist()]

    runs = [] if clips is None else chunks.runs(clips.tolist())
    if 0 < len(runs) < len(source):
        assert picks is not None
        if isinstance(examples, Picture):
            chosen = [examples.select([index]) for index in picks.tolist()]
        return recolor_clips(source, runs, chosen, strengths, config, place)
    return Recoloring([source], chosen, strengths, config, place).results()[0]


def _as_partners(images: Picture) -> tuple[Picture, Tensor | None]:
    """``images`` as examples, without their NaN, and whether each has any color to give."""
    mass = images.mass()
    if images.unclamped is not None:
        is_finite = images.unclamped.isfinite().all(1, keepdim=True).to(color.working_dtype(images.pixels))
        mass = is_finite if mass is None else mass * is_finite
    if mass is None:
        return images, None
    has_colors = mass.amax((1, 2, 3), keepdim=True) > 0
    return Picture(images.pixels, mask=mass.where(has_colors, 1)), has_colors.flatten()


def singles(bank: Sequence[Examples]) -> list[Examples]:
    return [examples.one(row) for examples in bank for row in range(len(examples))]
