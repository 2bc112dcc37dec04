"""A whole transfer as one operator, which is what ``torch.compile``, ``torch.export`` and the meta device see.

Inside a transfer, sizes depend on the picture's size and on its values. Behind an operator they need no tracing, so a
graph serves any batch and any size, and runs the same fused kernels as an eager call. No value is checked there.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from .backends.registry import TensorSpec, register
from .config import Config
from .method import core
from .method.draw import Draw, checked_strength
from .method.example_buffers import from_buffers
from .method.examples import Examples
from .method.plan import Request
from .pictures.images import as_picture
from .pictures.picture import Picture
from .runtime import chunks, context, tracing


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


def like_image(image: Tensor, *_: object) -> TensorSpec:
    """The shape rule for images ``(B, C, H, W)``. Gray becomes RGB."""
    batch, channels, height, width = image.shape
    layout = torch.contiguous_format if channels == 1 else chunks.layout_of(image)
    return TensorSpec((batch, 3 if channels == 1 else channels, height, width), image.dtype, layout)


def call_recolor(
    source: Tensor,
    source_mask: Tensor | None,
    example: Tensor | None,
    example_mask: Tensor | None,
    buffers: Mapping[str, Tensor],
    draw: Draw,
    config: Config,
    search: str,
    backend: str,
) -> Tensor:
    """The operator ``recolor``, which takes only tensors and plain values."""
    if draw.jitters is not None:
        buffers = {**buffers, "jitters": draw.jitters}
    inputs = source, source_mask, example, example_mask, list(buffers.values()), " ".join(buffers)
    strengths = (1.0, draw.strength) if isinstance(draw.strength, Tensor) else (draw.strength, None)
    em = config.iterations, config.alpha, config.mu, config.initial_variance, config.kernel_size, config.neighbors
    options = *em, config.palette_size, config.match, config.scene, config.exact
    return _recolor_operator(
        *inputs, draw.picks, *strengths, draw.is_recolored, draw.clip_numbers, search, *options, backend
    )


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
    """``core.recolor``. Saved programs name these arguments, so they stay as they are.

    The examples are the batch ``example``, or else the buffers ``stacks`` with these space-separated ``names``.
    The draw's ``"jitters"`` may be among those.
    """
    em = iterations, alpha, mu, variance, kernel_size, neighbors, palette_size
    config = Config(*em, match=match, scene=scene, exact=exact)  # type: ignore[arg-type]
    with context.using(checks_values=False, may_wait=False, search=search):
        buffers = dict(zip(names.split(), stacks, strict=True))
        jitters = buffers.pop("jitters", None)
        examples: Sequence[Examples] | Sequence[Picture] = [stack.to(source.device) for stack in from_buffers(buffers)]
        if example is not None:
            examples = [as_picture(example, "example", example_mask)]
        shares = checked_strength(strength if strengths is None else strengths, len(source))
        draw = Draw(shares, picks, is_kept, clips, jitters)
        picture = as_picture(source, "source", source_mask)
        (pixels,) = core.recolor(Request([picture], examples, draw, config, source.device))
        return picture.as_given(pixels)  # type: ignore[no-any-return]


_recolor_operator = register(recolor, like_image, is_whole_call=True)
