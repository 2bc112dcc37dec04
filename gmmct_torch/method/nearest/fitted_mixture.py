"""Hand the paper's mixture to the user: what ``functional.mixture`` returns. All arithmetic is in ``paper.py``."""

import contextlib
import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from ... import paper
from ...backends import operators
from ...config import Config
from ...pictures.picture import Picture
from ...runtime import context, devices, limits
from .. import em
from ..color_map import ColorMap
from ..likelihood import GaussianSample
from . import coherence


class FittedMixture:
    """A Gaussian for each pixel of a batch, after the EM. Colors are in scaled Lab: CIELAB with L times 2.55.

    Attributes:
        means: ``(B, 3, H, W)``: the centers ``x_m``.
        variances: ``(B, H, W)``: each one's ``v_m``, which is the same along all three axes.
        palette: ``(B, K, 3)``: the colors ``y_k``.
    """

    def __init__(self, source: Picture, palettes: Tensor, config: Config) -> None:
        """Run the EM of ``config`` from ``source`` toward ``palettes`` ``(B, K, 3)``, which are in scaled Lab."""
        self._device = source.pixels.device
        self._config = config
        self._pixel_count = len(source) * source.area
        self._is_recorded = torch.is_grad_enabled() and (source.requires_grad or palettes.requires_grad)
        recorded_iterations = config.iterations if self._is_recorded else 0
        needed = limits.transfer_bytes(self._pixel_count, "torch", config.neighbors, recorded_iterations)
        with self._computing("the mixture", needed):
            copy = source.map(Tensor.clone)  # The caller may write to its tensors before it asks for the images.
            self._source = Picture(copy.pixels, mask=copy.mask, unclamped=copy.unclamped)
            self._problem = em.problem_of(operators.to_lab(copy.pixels), copy.mass(), palettes, config)
            iterations = paper.iterate(self._problem)
            self._gaussians = next(iterations)  # The first are those at the start.
            for _ in range(config.iterations):
                self._gaussians = next(iterations)
        self.means = self._problem.colors + self._gaussians.displacement
        self.variances = self._gaussians.variance
        self.palette = self._problem.palette

    @functools.cached_property
    def neighbors(self) -> Tensor:
        """Return each pixel's nearest colors as indices into its ``palette``: int64 ``(B, H, W, N)``, nearest first."""
        narrow = self._gaussians.neighbors
        with self._computing("the tensor of neighbors", narrow.numel() * torch.int64.itemsize):
            return narrow.movedim(1, 3).to(torch.int64, memory_format=torch.contiguous_format)

    def posteriors(self) -> Tensor:
        """Return Eq. 3 for each pixel and each of its ``neighbors``: ``(B, H, W, N)``.

        A palette color's posteriors sum to 1 over the pixels that have it as a neighbor. Those of a pixel do not.
        """
        needed = self._gaussians.neighbors.numel() * self.means.dtype.itemsize
        with self._computing("the tensor of posteriors", needed):
            return paper.posteriors(self._problem, self._gaussians)

    def nll(self) -> Tensor:
        """Return Eq. 2, ``(B,)``, just as ``Step.nll`` does. It is no loss to train on."""
        with self._computing("the likelihood"):
            sample = GaussianSample(self._problem.colors, self._problem.mass, self.palette)
            lazy_nll = sample.lazy_nll(self._gaussians.displacement, self.variances)
            return lazy_nll()

    def images(self) -> Tensor:
        """Return the pictures ``(B, 3, H, W)`` in sRGB, as ``functional.transfer`` gives them."""
        with self._computing("the picture"):
            moves = self._gaussians.displacement
            if self._config.coherent:
                moves = coherence.mend_moves(self._source, moves, self.palette, self._config)
            return ColorMap(moves=moves).apply(self._source)

    @contextlib.contextmanager
    def _computing(self, name: str, needed_bytes: int = 0) -> Iterator[None]:
        """Refuse to make what is called ``name`` if it cannot fit. Else compute in plain torch, at full precision."""
        if self._device.type == "cpu":
            limits.check_memory(name, needed_bytes, self._pixel_count, "take fewer images or fewer neighbors")
        records = self._is_recorded and torch.is_grad_enabled()
        with context.using(backend="torch"), devices.guarded(self._device, records, needed_bytes):
            yield
