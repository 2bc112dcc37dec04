"""Recolor any kind of image in one call, by ``transfer``, or step by step, by ``transfer_steps``."""

from __future__ import annotations

import copy
import functools
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, overload

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Unpack

from .backends import choose_device
from .config import Backend, Config, Options, Search, check_integer, resolve
from .method import core, stepping
from .method.draw import Draw, checked_strength
from .method.likelihood import LazyNll
from .method.plan import Request
from .pictures.images import Images, Kind, Masks, as_given, as_pictures, is_list
from .pictures.labels import as_labels
from .pictures.picture import Picture
from .runtime import context, devices

Strength = float | Tensor | np.ndarray | None


class _Keywords(Options, total=False):
    """The keywords of ``transfer``, so that its overloads need not repeat them."""

    strength: Strength
    config: Config | None
    source_mask: Masks
    example_mask: Masks
    source_labels: Masks
    example_labels: Masks
    device: devices.Device
    backend: Backend
    search: Search
    progress: bool


class _PendingNll:
    """A step's likelihood, which is computed when it is first needed. A copy or a pickle of it is the plain tensor."""

    def __init__(self, compute: LazyNll, is_batch: bool) -> None:
        self._compute = compute
        self._is_batch = is_batch

    @functools.cached_property
    def value(self) -> Tensor:
        with torch.inference_mode(False):  # A reader in that mode must not cost a later one the gradient.
            nll = self._compute()
            return nll if self._is_batch else nll[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return copy.copy, (self.value,)


@dataclass(frozen=True, eq=False)
class Step:
    """One of the pictures on the way, as ``transfer_steps`` yields them.

    Attributes:
        iteration: How many iterations have run.
        image: The picture after them, of the source's kind and shape.

    Example:
        >>> import torch
        >>> step = next(transfer_steps(torch.rand(3, 8, 8), torch.rand(3, 8, 8), every=10))
        >>> step.iteration, step.image.shape, type(step.nll)
        (10, torch.Size([3, 8, 8]), <class 'float'>)
    """

    iteration: int
    image: Any = field(repr=False)
    _nll: Tensor | _PendingNll = field(repr=False)

    @property
    def nll(self) -> Any:
        """Return the negative log-likelihood: a float, or for a batch a tensor ``(B,)``.

        It is the paper's Eq. 2, and tells how badly the EM's Gaussians explain the example's palette. ``strength`` and
        ``coherent`` act after the EM, and do not change it. For a grade it is that of the grade's own fit. It is no
        loss to train on: ``functional.color_distance`` is.
        """
        nll = self._nll if isinstance(self._nll, Tensor) else self._nll.value
        if nll.ndim == 0:
            return nll.item()
        return nll


@overload
def transfer(source: Kind, example: Images, **keywords: Unpack[_Keywords]) -> Kind: ...
@overload
def transfer(source: str | os.PathLike[str], example: Images, **keywords: Unpack[_Keywords]) -> np.ndarray: ...
@overload
def transfer(source: Sequence[Kind], example: Images, **keywords: Unpack[_Keywords]) -> list[Kind]: ...
@overload
def transfer(source: Images, example: Images, **keywords: Unpack[_Keywords]) -> Any: ...
@devices.outside_compilation
def transfer(
    source: Images,
    example: Images,
    *,
    strength: Strength = None,
    config: Config | None = None,
    source_mask: Masks = None,
    example_mask: Masks = None,
    source_labels: Masks = None,
    example_labels: Masks = None,
    device: devices.Device = None,
    backend: Backend = "auto",
    search: Search = "auto",
    progress: bool = False,
    **options: Unpack[Options],
) -> Any:
    """Recolor ``source`` in the colors of ``example``.

    Args:
        source: An sRGB tensor ``(C, H, W)`` or ``(B, C, H, W)``, array ``(H, W)``, ``(H, W, C)`` or
            ``(B, H, W, C)``, PIL image or path, with 1, 3 or 4 channels, as uint8, uint16 or floats in
            [0, 1]; or a list of those, of any sizes.
        example: An image of any kind and size. A batch or a list takes one example, or one each.
        strength: How far to go, from 0 to 1: a number, or ``(B,)``. The default is 1.
        config: The options as a ``Config``. A keyword wins over it.
        source_mask: Where to recolor, from 0 to 1: ``(H, W)``, ``(B, 1, H, W)``, or an image of that size.
        example_mask: Where to take colors from, in the example's size.
        source_labels: A label map of the source. Each region then takes the colors of the example's region
            with the same label.
        example_labels: The label map of the example.
        device: Where to compute. By default a tensor's own device, and for the rest CUDA if present.
        backend: ``"auto"``, ``"torch"``, ``"triton"`` or ``"numba"``.
        search: What finds the EM's neighbors: ``"faiss"``, ``"builtin"``, or with ``"auto"`` the
            fused kernels' own search, and outside them FAISS if it is installed.
        progress: Whether to show a progress bar.
        **options: Any field of ``Config``, which explains them all. The main ones are:

            - ``match``: ``"nearest"`` is the paper's gentle shift, ``"grade"`` one smooth LUT, and
              ``"distribution"`` the closest copy of the palette.
            - ``exact``: ``False`` is far quicker, and the one to train through.
            - ``coherent``: whether to mend what the paper's method tears or flattens.
            - ``semantic``: whether to match sky to sky and hair to hair.

    Returns:
        An image of the source's kind, dtype, device and size; an array for a path, and RGB for gray.
        Gradients flow to the inputs that require them.

    Raises:
        TypeError: If an image has an unusable type or dtype, or an option is unknown.
        ValueError: If a shape, a value or an option is wrong. The message names the argument.
        OSError: If a file cannot be read.

    Example:
        >>> import torch
        >>> transfer(torch.rand(2, 3, 32, 48), torch.rand(3, 20, 20), strength=0.8).shape
        torch.Size([2, 3, 32, 48])
    """
    with context.using(backend=backend, search=search, progress=progress):
        request = _checked_request(
            source, example, strength, config, source_mask, example_mask, source_labels, example_labels, device, options
        )
        return as_given(source, request.sources, core.recolor(request))


def transfer_steps(
    source: Images,
    example: Images,
    *,
    every: int = 1,
    strength: Strength = None,
    config: Config | None = None,
    source_mask: Masks = None,
    example_mask: Masks = None,
    source_labels: Masks = None,
    example_labels: Masks = None,
    device: devices.Device = None,
    backend: Backend = "auto",
    search: Search = "auto",
    progress: bool = False,
    **options: Unpack[Options],
) -> Iterator[Step]:
    """Recolor as ``transfer`` does, and show the pictures on the way.

    The arguments are checked at once. An iteration runs only when a step is asked for. Each step reads the source
    again, so do not change it in between. A backend that lacks a gradient which an input needs is refused only at
    the first step.

    With ``exact=False``, ``"nearest"`` and ``"distribution"`` fit each step anew. A step is then the result of
    ``transfer`` with that many ``iterations``, which a few long ones stand for.

    Args:
        source: An image such as ``(C, H, W)``, a batch ``(B, C, H, W)`` or a list, as for ``transfer``.
        example: One for all, or one each.
        every: So many iterations lie between two steps.
        strength, config, source_mask, example_mask, source_labels, example_labels: As for ``transfer``.
        device, backend, search, progress, **options: As for ``transfer``.

    Yields:
        A ``Step`` for every ``every``-th iteration, and for the last one. A grade has six iterations.
        With ``iterations=0`` there is one step: the source, with the likelihood from which the EM starts.

    Raises:
        TypeError, ValueError, OSError: As ``transfer`` does.

    Example:
        >>> import torch
        >>> [step.iteration for step in transfer_steps(torch.rand(3, 8, 8), torch.rand(3, 8, 8), every=20)]
        [20, 40, 50]
    """
    every = check_integer("every", every, 1, math.inf)
    with context.using(backend=backend, search=search, progress=progress):
        request = _checked_request(
            source, example, strength, config, source_mask, example_mask, source_labels, example_labels, device, options
        )
        steps = stepping.recolor_steps(request, every)  # It takes this context along for the later steps.
    return (_as_step(step, source, request.sources) for step in steps)


def _checked_request(
    source: Images,
    example: Images,
    strength: Strength,
    config: Config | None,
    source_mask: Masks,
    example_mask: Masks,
    source_labels: Masks,
    example_labels: Masks,
    device: devices.Device,
    options: Options,
) -> Request:
    """Check the arguments that ``transfer`` and ``transfer_steps`` share."""
    config = resolve(config, options)
    sources = as_pictures(source, "source", source_mask)
    examples = as_pictures(example, "example", example_mask)
    if strength is None:
        strength = config.strength
    image_count = sum(len(picture) for picture in sources)
    return Request(
        sources=sources,
        examples=examples,
        draw=Draw(checked_strength(strength, image_count)),
        config=config,
        source_labels=as_labels(source_labels, "source_labels", sources),
        example_labels=as_labels(example_labels, "example_labels", examples),
        device=choose_device(device, source),
    )


def _as_step(progress: stepping.Progress, source: Images, pictures: Sequence[Picture]) -> Step:
    """Give ``progress`` the form of the user's ``source``, from which ``pictures`` were made."""
    image = as_given(source, pictures, progress.pixels)
    is_batch = is_list(source) or getattr(source, "ndim", 3) >= 4
    return Step(progress.iteration, image, _PendingNll(progress.lazy_nll, is_batch))
