"""``transfer`` and ``transfer_steps``."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from .config import Config, check_integer, resolve
from .method.recoloring import Recoloring
from .pictures.images import ImageLike, as_picture
from .runtime import devices
from .runtime.progress import counted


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
    source: ImageLike,
    example: ImageLike,
    *,
    config: Config | None = None,
    source_mask: ImageLike | None = None,
    example_mask: ImageLike | None = None,
    device: devices.Device = None,
    backend: str = "auto",
    progress: bool = False,
    **options: Any,
) -> Any:
    """Recolor ``source`` in the colors of ``example``.

    Args:
        source: An sRGB tensor ``(C, H, W)`` or ``(B, C, H, W)``, array ``(H, W, C)`` or ``(H, W)``, PIL
            image or path, with 1, 3 or 4 channels, as uint8, uint16 or floats in [0, 1].
        example: An image of any kind and size. A batch takes one example, or one each.
        config: The options. Any of its fields may also be given as a keyword, which then wins.
        source_mask: Where to recolor, from 0 to 1, in the source's size.
        example_mask: Where to take colors from.
        device: Where to compute. By default a tensor's own device, and for the rest CUDA if present.
        backend: ``"auto"``, ``"torch"``, ``"triton"`` or ``"numba"``.
        progress: Whether to show a progress bar.

    Returns:
        An image of the source's kind, dtype, device and size; an array for a path, and RGB for gray.
        Gradients flow to the inputs that require them.

    >>> import torch
    >>> transfer(torch.rand(2, 3, 32, 48), torch.rand(3, 20, 20), strength=0.8).shape
    torch.Size([2, 3, 32, 48])
    """
    config = resolve(config, options)
    picture, colors = as_picture(source, "source", source_mask), as_picture(example, "example", example_mask)
    recoloring = Recoloring(picture, colors, config, backend, devices.choose_device(device, source))
    return picture.finish(recoloring.run(progress))


def transfer_steps(
    source: ImageLike,
    example: ImageLike,
    *,
    every: int = 1,
    config: Config | None = None,
    source_mask: ImageLike | None = None,
    example_mask: ImageLike | None = None,
    device: devices.Device = None,
    backend: str = "auto",
    progress: bool = False,
    **options: Any,
) -> Iterator[Step]:
    """Give every ``every``-th iteration of ``transfer``, and the last one.

    The arguments are checked at once. An iteration runs only when a step is asked for.

    >>> import torch
    >>> [step.iteration for step in transfer_steps(torch.rand(3, 8, 8), torch.rand(3, 8, 8), every=20)]
    [20, 40, 50]
    """
    settings, every = resolve(config, options), check_integer("every", every, 1, math.inf)
    picture, colors = as_picture(source, "source", source_mask), as_picture(example, "example", example_mask)
    recoloring = Recoloring(picture, colors, settings, backend, devices.choose_device(device, source))

    def snapshot(iteration: int) -> Step:
        nll = recoloring.nll()
        image = picture.finish(recoloring.image(is_last=iteration == recoloring.steps))
        return Step(iteration, image, nll if picture.is_batch else nll[0])

    def steps() -> Iterator[Step]:
        for iteration in counted(recoloring.steps, progress):
            recoloring.step()
            if iteration % every == 0 and iteration < recoloring.steps:
                yield snapshot(iteration)
        yield snapshot(recoloring.steps)

    return steps()
