"""One transfer from checked pictures to pixels: Lab, palette, transport, EM, and back."""

from collections.abc import Sequence
from contextlib import AbstractContextManager

import torch
from torch import Tensor

from ..backends import choose_backend
from ..backends.interface import Backend
from ..config import Config
from ..ops import color
from ..ops.local_affine import Thumbnail, Thumbnails
from ..ops.palette import build_palette
from ..pictures.images import Picture
from ..runtime import devices, limits
from . import em
from .distribution import transport


def example_palettes(example: Picture, config: Config, backend: Backend) -> list[Tensor]:
    """One palette for each image of ``example``."""
    mass = example.mass()
    if len(selected_images(example, mass)) < len(example):
        cause = "example is fully transparent" if example.mask is None else "example_mask selects no visible pixel"
        raise ValueError(f"{cause}, so there are no colors to take; select at least one pixel")
    masses = [None] * len(example) if mass is None else mass
    return [
        build_palette(pixels, weights, config.palette_size, backend.median_cut)
        for pixels, weights in zip(example.pixels, masses, strict=True)
    ]


def selected_images(picture: Picture, mass: Tensor | None) -> list[int]:
    """The images of the batch in which some pixel counts."""
    return list(range(len(picture))) if mass is None else mass.amax((1, 2, 3)).nonzero()[:, 0].tolist()


class Recoloring:
    """A transfer under way.

    ``example`` is a picture or its palettes, one for all or one for each source image. ``strengths``,
    one for each image, stand in for ``config.strength``.
    """

    def __init__(
        self,
        source: Picture,
        example: Picture | Sequence[Tensor],
        config: Config,
        backend: str,
        device: torch.device,
        strengths: Sequence[float] | None = None,
    ) -> None:
        if len(example) not in (1, len(source)):
            raise ValueError(
                f"example is a batch of {len(example)} but source of {len(source)}; give one example, or one each"
            )
        inputs: list[Picture | Tensor] = [source, example] if isinstance(example, Picture) else [source, *example]
        self._config, self._device = config, device
        self._needs_grad = torch.is_grad_enabled() and any(each.requires_grad for each in inputs)
        if self._needs_grad:
            source.check_carries_gradients("source")
        with devices.guarded(device, False, 0):
            self._backend = choose_backend(backend, device, self._needs_grad).backend
        pixels = source.pixels[:, 0].numel()
        recorded = config.iterations if self._needs_grad else 0
        self._bytes = limits.transfer_bytes(pixels, self._backend.name, config.neighbors, recorded)
        if device.type == "cpu":
            limits.check_memory("source", self._bytes, pixels)

        with self._guard():
            self._source = source.to(device)
            if isinstance(example, Picture):
                example = example_palettes(example.to(device), config, self._backend)
            palettes = [each.to(device, color.precise_dtype(device)) for each in example]
            self._select(palettes * (len(source) // len(palettes)), strengths or [config.strength] * len(source))
        self._em: em.EM | None = None
        self._lab: Tensor | None = None
        self._transported: Tensor | None = None

    def step(self) -> None:
        with self._guard():
            if self._active:
                self._started().step()

    def run(self, progress: bool = False) -> Tensor:
        """All iterations, and the last picture."""
        for _ in em.iterations(self._config, progress):
            self.step()
        return self.image(is_last=True)

    def image(self, is_last: bool = False) -> Tensor:
        """The present picture as RGB pixels. The last one frees the EM's memory first."""
        source = self._source.pixels
        with self._guard():
            if not self._active:
                return source.clone()
            state = self._started()
            displacement, arrival = state.displacement(), em.arrival(self._config, state.iteration)
            if is_last:
                self._em = None
            del state
            lab = self._backend.to_lab(self._part.pixels) if self._lab is None else self._lab
            if self._transported is not None:
                displacement = transport.limit_pull(displacement)
                displacement = (self._transported - lab).mul_(arrival).add_(displacement)
            lab = lab + displacement if self._blend is None else torch.addcmul(lab, displacement, self._blend)
            del displacement
            result = self._part.keep_unblended(self._backend.to_rgb(lab, self._part.pixels), self._blend)
            if len(self._active) == len(source):
                return result
            index = torch.tensor(self._active, device=self._device)
            return color.rearrange(lambda old, new: old.index_copy(0, index, new), source, result)

    def nll(self) -> Tensor:
        """Eq. 2 for each image; zero for one that is left as it is."""
        with self._guard():
            values = self._source.pixels.new_zeros(len(self._source), dtype=color.working_dtype(self._source.pixels))
            if self._active:
                parts = self._started().nll().to(values.dtype)
                for index, value in zip(self._active, parts, strict=True):
                    values[index] = value
            return values

    def _guard(self) -> AbstractContextManager[None]:
        return devices.guarded(self._device, self._needs_grad, self._bytes)

    def _select(self, palettes: list[Tensor], strengths: Sequence[float]) -> None:
        """Set aside the images that stay as they are."""
        source, mass = self._source, self._source.mass()
        moves = self._config.iterations > 0
        self._active = [index for index in selected_images(source, mass) if moves and strengths[index] > 0]
        is_whole = len(self._active) == len(source)
        self._part = source if is_whole else source.select(self._active)
        self._mass = mass if is_whole else self._part.mass()
        self._palettes = [palettes[index] for index in self._active]
        self._blend = self._part.blend()
        if any(strengths[index] < 1 for index in self._active):
            dtype = color.working_dtype(source.pixels)
            factors = torch.tensor([strengths[index] for index in self._active], dtype=dtype, device=self._device)
            self._blend = factors.view(-1, 1, 1, 1) * (1 if self._blend is None else self._blend)

    def _started(self) -> em.EM:
        if self._em is None:
            if self._config.match == "nearest":
                colors = self._lab = self._backend.to_lab(self._part.pixels)
            else:
                colors = self._transported = torch.cat([self._transport(i) for i in range(len(self._part))])
            self._em = em.EM(colors, self._mass, self._palettes, self._config, self._backend)
        return self._em

    def _transport(self, index: int) -> Tensor:
        """One image, in Lab, carried onto its example's distribution."""
        pixels, backend = self._part.pixels[index : index + 1], self._backend
        thumbnail = Thumbnail(pixels, None if self._mass is None else self._mass[index : index + 1])
        table, finish = transport.fit_table(
            Thumbnails([thumbnail]), self._palettes[index], backend.median_cut, whole=False
        )
        return backend.to_lab(grade(pixels, thumbnail, table, finish, color.working_dtype(pixels), backend))


def grade(
    pixels: Tensor, thumbnail: Thumbnail, table: Tensor, finish: Tensor, dtype: torch.dtype, backend: Backend
) -> Tensor:
    """One image through ``table`` and the locally affine filter. Outside the thumbnail's region it is black."""
    result = backend.apply_affine(pixels[thumbnail.region], thumbnail.fit(table, finish), dtype)
    if result.shape == pixels.shape:
        return result
    whole = result.new_zeros(pixels.shape)
    whole[thumbnail.region] = result
    return whole
