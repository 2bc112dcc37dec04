"""Looks: a transfer fitted once, as a 3D table, and applied in one pass."""

import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .backends import choose_backend
from .backends.interface import Backend
from .config import Config, resolve
from .files import looks as look_files
from .method import look_fit
from .method.recoloring import example_palettes, grade, selected_images
from .ops import color, tables
from .ops.blur import equivalent_blur
from .ops.constants import EDGE_CONTRAST, TABLE_SIZE, THUMBNAIL_SIDE
from .ops.local_affine import Thumbnail
from .pictures.images import ImageLike, Picture, as_picture, as_pictures
from .runtime import devices, limits
from .runtime.full_precision import FullPrecisionModule


class Look(FullPrecisionModule):
    """A fixed color table and the blur that keeps detail. Make one with ``fit_look`` or ``Look.load``.

    Attributes:
        table: ``(N, N, N, 3)`` sRGB, indexed ``[blue, green, red]``.
        blur: Whether calls blur the change that the table makes. Without it a pixel's result depends on
            its color alone, exactly as with the ``.cube`` file.
    """

    table: Tensor
    # One way to keep detail is filled in, and the other is empty.
    taps: Tensor  # for "nearest": a blur as in ``blur.py``
    aimed: Tensor  # for "distribution": the table that goes through the locally affine filter,
    window: Tensor  # that filter's thumbnail side and edge contrast,
    finish: Tensor  # and its last affine map

    def __init__(self, table: Tensor, *, blur: bool = True, **detail: Tensor) -> None:
        super().__init__()
        self.blur = blur
        self.register_buffer("table", table)
        for name, shape in look_files.EMPTY_SHAPES.items():
            self.register_buffer(name, detail.get(name, table.new_empty(shape)).to(table.device))

    @devices.outside_compilation
    def forward(
        self,
        image: ImageLike,
        *,
        mask: ImageLike | None = None,
        blur: bool | None = None,
        device: devices.Device = None,
        backend: str = "auto",
    ) -> Any:
        """Apply the look to an image or a batch of any kind, as ``transfer`` takes them.

        ``mask`` says where, and ``blur`` overrides the attribute. Tensors are worked on where they
        lie, and other images on the look's device.
        """
        picture = as_picture(image, "image", mask, "mask")
        place = devices.choose_device(device, image, self.table.device)
        needs_grad = picture.requires_grad or (
            torch.is_grad_enabled() and any(each.requires_grad for each in self.buffers())
        )
        if needs_grad:
            picture.check_carries_gradients("image")
        with devices.guarded(place, needs_grad, limits.LOOK_BYTES_PER_PIXEL * picture.pixels[:, 0].numel()):
            picture, engine = picture.to(place), choose_backend(backend, place, needs_grad).backend
            blend = picture.blend()
            result = self._graded(picture, blend, self.blur if blur is None else blur, engine)
            if picture.mask is not None and blend is not None:
                before = engine.to_lab(picture.pixels)
                result = engine.to_rgb(before.lerp(engine.to_lab(result), blend.to(before.dtype)), result)
            return picture.finish(picture.keep_unblended(result, blend))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the look, whole or not at all, in the format of docs/looks.md."""
        arrays = {name: buffer.detach().cpu().numpy() for name, buffer in self.named_buffers()}
        look_files.write_look(path, arrays, self.blur)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Look":
        """Read a look onto the CPU. Nothing is unpickled."""
        arrays, blur = look_files.read_look(path)
        return cls(**{name: torch.from_numpy(array) for name, array in arrays.items()}, blur=blur)

    def to_cube(self, path: str | os.PathLike[str]) -> None:
        """Write the table as a ``.cube`` file, from sRGB to sRGB. The format has no place for the blur."""
        look_files.write_cube(path, self.table.detach().cpu().numpy())

    def extra_repr(self) -> str:
        return f"size={len(self.table)}, blur={self.blur}"

    def _graded(self, picture: Picture, blend: Tensor | None, blur: bool, backend: Backend) -> Tensor:
        pixels = picture.pixels
        table = (self.aimed if blur and len(self.aimed) else self.table).to(pixels.device, color.working_dtype(pixels))
        if not blur:
            return backend.apply_table(pixels, table, None, None)
        if len(self.taps):
            selected = None if blend is None else (blend > 0).to(table.dtype)
            return backend.apply_table(pixels, table, self.taps.to(pixels.device), selected)
        results = list(pixels.split(1))
        for index, frame in _frames(picture).items():
            thumbnail = Thumbnail(*frame, *self.window.tolist())
            results[index] = grade(frame[0], thumbnail, table, self.finish, pixels.dtype, backend)
        return results[0] if len(results) == 1 else color.rearrange(lambda *parts: torch.cat(parts), *results)


@devices.outside_compilation
def fit_look(
    source: ImageLike | Sequence[ImageLike],
    example: ImageLike,
    *,
    config: Config | None = None,
    source_mask: ImageLike | Sequence[ImageLike | None] | None = None,
    example_mask: ImageLike | None = None,
    blur: bool = True,
    device: devices.Device = None,
    backend: str = "auto",
    progress: bool = False,
    **options: Any,
) -> Look:
    """Fit one look that recolors ``source`` about as ``transfer`` would.

    ``source`` is an image, or several frames as a batch or a list. ``source_mask`` picks the colors to
    fit on. ``blur`` sets ``Look.blur``. The other arguments are those of ``transfer``. The look lies on
    the device that fitted it.

    >>> frames = torch.rand(4, 3, 24, 32)
    >>> fit_look(frames, torch.rand(3, 16, 16))(frames).shape
    torch.Size([4, 3, 24, 32])
    """
    config = resolve(config, options)
    pictures, colors = as_pictures(source, "source", source_mask), as_picture(example, "example", example_mask)
    if len(colors) != 1:
        raise ValueError(f"example is a batch of {len(colors)}, but a look has one example; fit a look for each")
    place = devices.choose_device(device, source[0] if isinstance(source, list | tuple) else source)
    needs_grad = any(each.requires_grad for each in (*pictures, colors))
    pixels = sum(each.pixels[:, 0].numel() for each in pictures)
    with devices.guarded(place, needs_grad, limits.LOOK_BYTES_PER_PIXEL * pixels):
        engine = choose_backend(backend, place, needs_grad).backend
        palette = example_palettes(colors.to(place), config, engine)[0]
        frames = [frame for each in pictures for frame in _frames(each.to(place)).values()]
        if not frames or config.iterations == 0 or config.strength == 0:
            return Look(tables.identity(TABLE_SIZE, palette.float()), taps=torch.ones(2), blur=blur)
        if config.match == "nearest":
            table = look_fit.nearest_table(frames, palette, config, engine, progress)
            return Look(table, taps=equivalent_blur(config), blur=blur)
        table, aimed, finish = look_fit.distribution_tables(frames, palette, config, engine, progress)
        return Look(
            table, aimed=aimed, finish=finish, window=table.new_tensor([THUMBNAIL_SIDE, EDGE_CONTRAST]), blur=blur
        )


def _frames(picture: Picture) -> dict[int, look_fit.Frame]:
    """The images in which some pixel counts, by their place in the batch."""
    mass = picture.mass()
    return {
        index: (picture.pixels[index : index + 1], None if mass is None else mass[index : index + 1])
        for index in selected_images(picture, mass)
    }
