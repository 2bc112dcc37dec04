"""Wrap a whole transfer as one operator, for ``torch.compile``, ``torch.export`` and the meta device.

Inside a transfer, sizes depend on the picture's size and on its values. Behind an operator they need no tracing, so a
graph serves any batch and any size, and runs the same fused kernels as an eager call. No value is checked there.
"""

import functools
from collections.abc import Callable, Mapping, Sequence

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
    """Tell whether a call on ``images`` is only traced, so that no value can be read."""
    return tracing.is_active() or (isinstance(images, Tensor) and images.is_meta)


def refuse_onnx_and_func_transforms(name: str) -> None:
    """Refuse the call ``name`` under ONNX and ``torch.func``, which cannot look into an operator of our own."""
    instead = "to recolor there, fit a look (fit_look): a Look and functional.apply_lut are standard operators"
    if tracing.is_making_onnx():
        raise ValueError(f"{name} is an operator of our own, which ONNX cannot express; {instead}")
    if tracing.is_transforming():
        raise ValueError(
            f"{name} cannot run under vmap or torch.func.grad; it takes a batch as it is, and has gradients by "
            f"backward(). Or, {instead}"
        )


def like_image(image: Tensor, *_: object) -> TensorSpec:
    """Tell a tracer what recoloring ``image`` ``(B, C, H, W)`` gives: the same shape and layout, but RGB for gray."""
    batch, channels, height, width = image.shape
    if channels == 1:
        return TensorSpec((batch, 3, height, width), image.dtype)
    return TensorSpec(image.shape, image.dtype, chunks.layout_of(image))


def register_coherent(transfer: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Register ``transfer`` with its keyword ``coherent=True``, as the operator ``<its name>_coherent``.

    Saved programs fix the arguments of the first operator, so the option cannot become one of them.
    """

    @functools.wraps(transfer)
    def coherent_transfer(*args: object) -> Tensor:
        return transfer(*args, coherent=True)

    coherent_transfer.__name__ += "_coherent"
    return register(coherent_transfer, like_image, is_whole_call=True)


def split_strength(strength: float | Tensor) -> tuple[float, Tensor | None]:
    """Return ``strength`` as two arguments, since an operator's argument cannot be a number or a tensor by turns."""
    if isinstance(strength, Tensor):
        return 1.0, strength
    return strength, None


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
    """Call the operator ``recolor``, with the bank's ``buffers``, ``draw`` and ``config`` taken apart for it."""
    if draw.jitters is not None:  # They travel among the buffers, since saved programs fix the list of arguments.
        buffers = {**buffers, "jitters": draw.jitters}
    images = source, source_mask, example, example_mask
    bank = list(buffers.values()), " ".join(buffers)
    strength, strengths = split_strength(draw.strength)
    drawn = draw.picks, strength, strengths, draw.is_recolored, draw.clip_numbers
    em = config.iterations, config.alpha, config.mu, config.initial_variance, config.kernel_size, config.neighbors
    options = *em, config.palette_size, config.match, config.scene, config.exact
    operator = _coherent_recolor_operator if config.coherent else _recolor_operator
    return operator(*images, *bank, *drawn, search, *options, backend)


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
    *,
    coherent: bool = False,
) -> Tensor:
    """Recolor ``source`` ``(B, C, H, W)``. Saved programs name this operator and its arguments, so they stay.

    The examples are the batch ``example`` if it is given. Otherwise they are a layer's buffers ``stacks``, which have
    these ``names`` with spaces between; the draw's ``"jitters"`` may be among them. The arguments from ``picks`` to
    ``clips`` are the rest of the ``Draw``. Despite its name, ``is_kept`` is true for the images that are recolored.
    """
    em = iterations, alpha, mu, variance, kernel_size, neighbors, palette_size
    config = Config(*em, match=match, scene=scene, exact=exact, coherent=coherent)  # type: ignore[arg-type]
    buffers = dict(zip(names.split(), stacks, strict=True))
    jitters = buffers.pop("jitters", None)
    with context.using(checks_values=False, may_wait=False, search=search):
        examples: Sequence[Examples] | Sequence[Picture]
        if example is None:
            examples = [stack.to(source.device) for stack in from_buffers(buffers)]
        else:
            examples = [as_picture(example, "example", example_mask)]
        checked = checked_strength(strength if strengths is None else strengths, len(source))
        draw = Draw(checked, picks, is_recolored=is_kept, clip_numbers=clips, jitters=jitters)
        picture = as_picture(source, "source", source_mask)
        (pixels,) = core.recolor(Request([picture], examples, draw, config, source.device))
        return picture.as_given(pixels)  # type: ignore[no-any-return]


_recolor_operator = register(recolor, like_image, is_whole_call=True)
_coherent_recolor_operator = register_coherent(recolor)
