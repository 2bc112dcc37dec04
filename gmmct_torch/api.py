"""``transfer`` and ``transfer_steps``."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from .backends import choose_device
from .config import Config, check_integer, resolve
from .method import core
from .method.draw import Draw, checked_strength
from .pictures.images import Images, Masks, as_given, as_pictures, is_list
from .pictures.labels import as_labels
from .runtime import context, devices


@dataclass(frozen=True, eq=False)
class Step:
    """One of the continuous results: ``image`` is the picture after ``iteration`` iterations."""

    iteration: int
    image: Any = field(repr=False)
    _nll: Tensor = field(repr=False)

    @property
    def nll(self) -> Any:
        """The negative log-likelihood (Eq. 2): a float, or for a batch a tensor ``(B,)``.

        It stays on the device until it is read.
        """
        return self._nll if self._nll.ndim else self._nll.item()


@devices.outside_compilation
def transfer(
    source: Images,
    example: Images,
    *,
    config: Config | None = None,
    source_mask: Masks = None,
    example_mask: Masks = None,
    source_labels: Masks = None,
    example_labels: Masks = None,
    device: devices.Device = None,
    backend: str = "auto",
    search: str = "auto",
    progress: bool = False,
    **options: Any,
) -> Any:
    """Recolor ``source`` in the colors of ``example``.

    Args:
        source: An sRGB tensor ``(C, H, W)`` or ``(B, C, H, W)``, array ``(H, W)``, ``(H, W, C)`` or
            ``(B, H, W, C)``, PIL image or path, with 1, 3 or 4 channels, as uint8, uint16 or floats in
            [0, 1]; or a list of those, of any sizes.
        example: An image of any kind and size. A batch or a list takes one example, or one each.
        config: The options. Any of its fields may also be given as a keyword, which then wins.
            ``strength`` may then be a tensor with one value for each image.
        source_mask: Where to recolor, from 0 to 1, in the source's size.
        example_mask: Where to take colors from.
        source_labels, example_labels: A label map of each picture. Every region of the source then takes
            the colors of the example's region with the same label. See docs/regions.md.
        device: Where to compute. By default a tensor's own device, and for the rest CUDA if present.
        backend: ``"auto"``, ``"torch"``, ``"triton"`` or ``"numba"``.
        search: What finds the EM's neighbors: ``"faiss"``, ``"builtin"``, or with ``"auto"`` the
            fused kernels' own search, and outside them FAISS if it is installed.
        progress: Whether to show a progress bar.

    Returns:
        An image of the source's kind, dtype, device and size; an array for a path, and RGB for gray.
        Gradients flow to the inputs that require them.

    >>> import torch
    >>> transfer(torch.rand(2, 3, 32, 48), torch.rand(3, 20, 20), strength=0.8).shape
    torch.Size([2, 3, 32, 48])
    """
    masks, labels = (source_mask, example_mask), (source_labels, example_labels)
    with context.using(backend=backend, search=search, progress=progress):
        return next(_begin(source, example, config, masks, labels, device, options, None)).image


def transfer_steps(
    source: Images,
    example: Images,
    *,
    every: int = 1,
    config: Config | None = None,
    source_mask: Masks = None,
    example_mask: Masks = None,
    source_labels: Masks = None,
    example_labels: Masks = None,
    device: devices.Device = None,
    backend: str = "auto",
    search: str = "auto",
    progress: bool = False,
    **options: Any,
) -> Iterator[Step]:
    """Give every ``every``-th iteration of ``transfer``, and the last one.

    The arguments are checked at once. An iteration runs only when a step is asked for.

    >>> import torch
    >>> [step.iteration for step in transfer_steps(torch.rand(3, 8, 8), torch.rand(3, 8, 8), every=20)]
    [20, 40, 50]
    """
    every = check_integer("every", every, 1, math.inf)
    masks, labels = (source_mask, example_mask), (source_labels, example_labels)
    with context.using(backend=backend, search=search, progress=progress):
        return _begin(source, example, config, masks, labels, device, options, every)


def _begin(
    source: Images,
    example: Images,
    config: Config | None,
    masks: tuple[Masks, Masks],
    labels: tuple[Masks, Masks],
    device: devices.Device,
    options: dict[str, Any],
    every: int | None,
) -> Iterator[Step]:
    strength = options.pop("strength", None)
    config = resolve(config, options)
    sources, examples = as_pictures(source, "source", masks[0]), as_pictures(example, "example", masks[1])
    draw = Draw(checked_strength(config.strength if strength is None else strength, sum(map(len, sources))))
    maps = as_labels(labels[0], "source_labels", sources), as_labels(labels[1], "example_labels", examples)
    results = core.recolor(sources, examples, draw, config, choose_device(device, source), maps, every)
    is_single = not is_list(source) and getattr(source, "ndim", 3) < 4
    return (
        Step(iteration, as_given(source, sources, pixels), nll[0] if nll is not None and is_single else nll)  # type: ignore[arg-type]
        for iteration, pixels, nll in results
    )
