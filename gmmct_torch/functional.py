"""Offer the transfer as plain functions of tensors.

They take floats in [0, 1], and check only shapes. All but ``mixture`` read nothing back from a GPU with Triton, and run
under ``torch.compile(fullgraph=True)`` and ``torch.export``. Importing this module also registers the operators that an
exported program needs.

Example:
    >>> import torch
    >>> sources, examples = torch.rand(2, 3, 24, 32), torch.rand(2, 3, 64, 64)
    >>> transfer(sources, palette(examples, palette_size=64)).shape
    torch.Size([2, 3, 24, 32])
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import backends, graphs
from . import look as look  # Importing it registers the operator that an exported look needs.
from .backends import operators
from .backends.registry import TensorSpec, register
from .config import MOST_PALETTE_SIZE, Backend, Config, check_integer
from .method import core
from .method.draw import Draw, checked_strength
from .method.em_match import most_samples
from .method.examples import Examples
from .method.nearest import rare_colors
from .method.nearest.fitted_mixture import FittedMixture
from .method.plan import Request
from .ops import color, luts, wasserstein
from .ops.bounds import clamp
from .ops.sampling import sample_colors, sample_lab
from .pictures.images import as_picture
from .pictures.values import in_range
from .runtime import chunks, context, devices

__all__ = ["apply_lut", "color_distance", "mixture", "palette", "transfer"]

_PAPER = Config()


def palette(
    examples: Tensor, *, mask: Tensor | None = None, palette_size: int = 1024, backend: Backend = "auto"
) -> Tensor:
    """Find the colors that stand for each example.

    Args:
        examples: Floats ``(B, 3, H, W)`` in [0, 1].
        mask: ``(B, 1, H, W)``: where to take colors from. It must select a pixel of each image, which is not checked.
        palette_size: How many colors to take, at most.
        backend: ``"auto"``, ``"torch"``, ``"triton"`` or ``"numba"``.

    Returns:
        sRGB colors ``(B, K, 3)`` of equal mass. ``K`` is ``palette_size``, or the number of pixels if that is less.

    Raises:
        TypeError, ValueError: If a dtype or a shape is wrong.

    Example:
        >>> palette(torch.rand(2, 3, 64, 64), palette_size=16).shape
        torch.Size([2, 16, 3])
    """
    _check_images("examples", examples, mask)
    return _call("functional.palette", _palette_operator, _palette, examples, mask, palette_size, backend=backend)


def transfer(
    sources: Tensor,
    palettes: Tensor,
    *,
    mask: Tensor | None = None,
    strength: float | Tensor = 1.0,
    iterations: int = _PAPER.iterations,
    alpha: float = _PAPER.alpha,
    mu: float = _PAPER.mu,
    initial_variance: float = _PAPER.initial_variance,
    kernel_size: int = _PAPER.kernel_size,
    neighbors: int = _PAPER.neighbors,
    exact: bool = True,
    coherent: bool = False,
    backend: Backend = "auto",
) -> Tensor:
    """Recolor ``sources`` toward ``palettes`` by the paper's method.

    Args:
        sources: Floats ``(B, 3, H, W)`` in [0, 1].
        palettes: ``(B, K, 3)`` or ``(1, K, 3)``, as ``palette`` gives them.
        mask: ``(B, 1, H, W)``: where to recolor.
        strength: How far to go, from 0 to 1: a number, or ``(B,)``.
        iterations, alpha, mu, initial_variance, kernel_size, neighbors, exact, coherent: As in ``Config``.
        backend: ``"auto"``, ``"torch"``, ``"triton"`` or ``"numba"``.

    Returns:
        ``(B, 3, H, W)``, in the sources' dtype.

    Raises:
        TypeError, ValueError: If a dtype, a shape or an option is wrong.

    Example:
        >>> transfer(torch.rand(2, 3, 24, 32), torch.rand(1, 64, 3), iterations=10).shape
        torch.Size([2, 3, 24, 32])
    """
    _check_images("sources", sources, mask)
    _check_palettes(palettes, sources)
    one_strength, strengths = graphs.split_strength(strength)
    options = iterations, alpha, mu, initial_variance, kernel_size, neighbors, exact
    args = sources, palettes, mask, one_strength, strengths, *options
    operator = _coherent_transfer_operator if coherent else _transfer_operator
    function = functools.partial(_transfer, coherent=coherent)
    return _call("functional.transfer", operator, function, *args, backend=backend)


@devices.outside_compilation
def mixture(
    sources: Tensor,
    palettes: Tensor,
    *,
    mask: Tensor | None = None,
    iterations: int = _PAPER.iterations,
    alpha: float = _PAPER.alpha,
    mu: float = _PAPER.mu,
    initial_variance: float = _PAPER.initial_variance,
    kernel_size: int = _PAPER.kernel_size,
    neighbors: int = _PAPER.neighbors,
    coherent: bool = False,
) -> FittedMixture:
    """Run the paper's EM as ``transfer`` does, and return the mixture itself.

    It runs in plain torch, and finds the neighbors with FAISS where that is installed. Gradients flow to ``sources``,
    ``palettes`` and ``mask``, with the neighbors held fixed.

    Args:
        sources: Floats ``(B, 3, H, W)`` in [0, 1].
        palettes: ``(B, K, 3)`` or ``(1, K, 3)``, as ``palette`` gives them.
        mask: ``(B, 1, H, W)``: each pixel's weight in the mixture, and where to recolor.
        iterations, alpha, mu, initial_variance, kernel_size, neighbors: As in ``Config``.
        coherent: As in ``Config``. It changes only the ``images()``.

    Returns:
        An object with the tensors ``means``, ``variances``, ``palette`` and ``neighbors``, and with the methods
        ``posteriors()`` for Eq. 3, ``nll()`` for Eq. 2, and ``images()``.

    Raises:
        TypeError, ValueError: If a dtype, a shape or an option is wrong, or the mixture would not fit in memory.

    Example:
        >>> fitted = mixture(torch.rand(2, 3, 24, 32), torch.rand(1, 64, 3), iterations=10)
        >>> fitted.posteriors().shape, fitted.nll().shape
        (torch.Size([2, 24, 32, 16]), torch.Size([2]))
    """
    _check_images("sources", sources, mask)
    _check_palettes(palettes, sources)
    config = Config(iterations, alpha, mu, initial_variance, kernel_size, neighbors, coherent=coherent)
    with (
        context.using(checks_values=False, backend="torch"),
        devices.guarded(sources.device, torch.is_grad_enabled(), 0),
    ):
        lab = _lab_of(palettes).expand(len(sources), -1, -1)
        return FittedMixture(as_picture(sources, "sources", mask, "mask"), lab, config)


def color_distance(images: Tensor, palettes: Tensor, *, mask: Tensor | None = None) -> Tensor:
    """Measure how far the colors of ``images`` lie from ``palettes``, as a loss. Gradients flow to both.

    It is the distance inside ``metrics.color_gap``: the sliced 2-Wasserstein distance in CIELAB, along 64 directions
    that are the same in every call.

    Args:
        images: Floats ``(B, 3, H, W)`` in [0, 1].
        palettes: ``(B, K, 3)`` or ``(1, K, 3)``, as ``palette`` gives them. Any sRGB colors of equal mass will do.
        mask: ``(B, 1, H, W)``: how much each pixel counts. It gets no gradient.

    Returns:
        ``(B,)``. It is 0 for an image that has its palette's colors, or is hidden whole. Shifting all colors by a
        Delta E of 1 then makes it about 0.6.

    Raises:
        TypeError, ValueError: If a dtype or a shape is wrong.

    Example:
        >>> images = torch.rand(2, 3, 24, 32)
        >>> color_distance(images, images.flatten(2).mT)
        tensor([0., 0.])
    """
    _check_images("images", images, mask)
    _check_palettes(palettes, images)
    args = images, palettes, None if mask is None else mask.detach()
    return _call("functional.color_distance", _color_distance_operator, _color_distance, *args, backend="auto")


def apply_lut(images: Tensor, lut: Tensor) -> Tensor:
    """Send images through a 3D LUT, interpolated trilinearly.

    Gradients flow to both. It also runs under ``vmap`` and ``torch.func.grad``, and exports to ONNX.

    Args:
        images: Floats ``(B, 3, H, W)`` in [0, 1].
        lut: ``(N, N, N, 3)`` for all images or ``(B, N, N, N, 3)``, indexed ``[blue, green, red]`` like ``Look.table``.

    Returns:
        ``(B, 3, H, W)``, clipped to [0, 1].

    Raises:
        TypeError, ValueError: If a dtype or a shape is wrong.

    Example:
        >>> apply_lut(torch.rand(2, 3, 24, 32), torch.rand(9, 9, 9, 3)).shape
        torch.Size([2, 3, 24, 32])
    """
    _check_images("images", images, None)
    luts.check_shape("lut", lut)
    lut = luts.as_batch(lut)
    _check_one_or_one_each("lut", lut, images)
    return operators.apply_lut(clamp(images.nan_to_num()), lut, None, None)


def _call(
    name: str, operator: Callable[..., Tensor], function: Callable[..., Tensor], *args: Any, backend: str
) -> Tensor:
    """Call ``function``, or under a tracer the ``operator`` that stands for it. Messages call it ``name``."""
    if graphs.is_in_graph(args[0]):
        graphs.refuse_onnx_and_func_transforms(name)
        return operator(*args, backend)
    with context.using(backend=backend):
        backends.check(args[0].device)
        return function(*args)


def _palette(examples: Tensor, mask: Tensor | None, size: int) -> Tensor:
    """Compute ``palette``. Saved programs name this operator and its arguments, so they stay as they are."""
    size = check_integer("palette_size", size, 1, MOST_PALETTE_SIZE)
    with devices.guarded(examples.device, torch.is_grad_enabled(), 0), context.using(checks_values=False):
        pictures = as_picture(examples, "examples", mask)
        sample_count = min(pictures.area, most_samples(size))
        palettes = []
        for run in chunks.slices(len(pictures), chunks.images_at_once(examples.device)):
            images = pictures.window(run, slice(None))
            samples = sample_lab(images.pixels, images.mass(), sample_count)
            lab = rare_colors.common_colors(samples, size)
            palettes.append(color.rows_to_rgb(lab).to(color.working_dtype(examples)))
        return chunks.join(palettes)


def _palette_spec(examples: Tensor, mask: Tensor | None, size: int) -> TensorSpec:
    """Tell a tracer the shape and the dtype of the result of ``_palette``."""
    batch, _, height, width = examples.shape
    return TensorSpec((batch, torch.sym_min(size, height * width), 3), color.working_dtype(examples))


def _transfer(
    sources: Tensor,
    palettes: Tensor,
    mask: Tensor | None,
    strength: float,
    strengths: Tensor | None,
    iterations: int,
    alpha: float,
    mu: float,
    variance: float,
    kernel_size: int,
    neighbors: int,
    exact: bool,
    *,
    coherent: bool = False,
) -> Tensor:
    """Compute ``transfer``. Saved programs name this operator and its arguments, so they stay as they are."""
    config = Config(iterations, alpha, mu, variance, kernel_size, neighbors, exact=exact, coherent=coherent)
    device = sources.device
    with context.using(checks_values=False, may_wait=False):
        with devices.guarded(device, torch.is_grad_enabled(), 0):
            examples = Examples(_lab_of(palettes))
        source = as_picture(sources, "sources", mask, "mask")
        draw = Draw(checked_strength(strength if strengths is None else strengths, len(sources)))
        (pixels,) = core.recolor(Request([source], [examples], draw, config, device))
        return pixels


def _color_distance(images: Tensor, palettes: Tensor, mask: Tensor | None) -> Tensor:
    """Compute ``color_distance``. Saved programs name this operator and its arguments, so they stay as they are."""
    with devices.guarded(images.device, torch.is_grad_enabled(), 0), context.using(checks_values=False):
        pictures = as_picture(images, "images", mask, "mask")
        dtype = color.working_dtype(images)
        colors = operators.rows_to_lab(sample_colors(pictures.pixels, None, pictures.area)).to(dtype)
        targets = _lab_of(palettes).to(dtype)
        mass = pictures.mass()
        if mass is None:
            return wasserstein.distance(colors, None, targets)
        mass = mass.flatten(1)
        return wasserstein.distance(colors, mass, targets).where(mass.amax(1) > 0, 0)


def _color_distance_spec(images: Tensor, *_: object) -> TensorSpec:
    """Tell a tracer the shape and the dtype of the result of ``_color_distance``."""
    return TensorSpec((images.shape[0],), color.working_dtype(images))


def _lab_of(palettes: Tensor) -> Tensor:
    """Return the sRGB ``palettes`` ``(B, K, 3)`` in scaled Lab, at double precision where the device has it."""
    return operators.rows_to_lab(in_range(palettes.to(color.precise_dtype(palettes.device)), "palettes"))


_palette_operator = register(_palette, _palette_spec, is_whole_call=True)
_transfer_operator = register(_transfer, graphs.like_image, is_whole_call=True)
_coherent_transfer_operator = graphs.register_coherent(_transfer)
_color_distance_operator = register(_color_distance, _color_distance_spec, is_whole_call=True)


def _check_images(name: str, images: Tensor, mask: Tensor | None) -> None:
    """Refuse ``images`` that are not floats ``(B, 3, H, W)``, and a ``mask`` that is not ``(B, 1, H, W)``."""
    if not isinstance(images, Tensor) or not images.is_floating_point():
        raise TypeError(f"{name} must be a float tensor; gmmct_torch.transfer and Look take other kinds of image")
    if images.ndim != 4 or images.shape[1] != 3 or images.numel() == 0:
        raise ValueError(f"{name} must be (B, 3, H, W) and not empty, got {tuple(images.shape)}")
    if mask is not None and mask.shape != (images.shape[0], 1, *images.shape[2:]):
        raise ValueError(f"mask must be (B, 1, H, W) in the size of {name}, got {tuple(mask.shape)}")


def _check_palettes(palettes: Tensor, images: Tensor) -> None:
    """Refuse ``palettes`` that are not floats ``(B, K, 3)`` or ``(1, K, 3)`` for ``images``."""
    if palettes.ndim != 3 or palettes.shape[1] == 0 or palettes.shape[2] != 3 or not palettes.is_floating_point():
        raise ValueError(f"palettes must be floats (B, K, 3), as palette() gives them, got {tuple(palettes.shape)}")
    _check_one_or_one_each("palettes", palettes, images)


def _check_one_or_one_each(name: str, given: Tensor, images: Tensor) -> None:
    """Refuse a batch ``given`` that has neither one row nor one for each of ``images``, or lies on another device."""
    if given.shape[0] != 1 and given.shape[0] != images.shape[0]:
        raise ValueError(f"{name} is a batch of {given.shape[0]}, for {images.shape[0]} images; give one, or one each")
    if given.device != images.device:
        raise ValueError(f"{name} lies on the device {given.device}, but the images on {images.device}; move it there")
