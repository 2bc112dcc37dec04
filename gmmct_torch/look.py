"""Looks: a transfer fitted once, as a 3D table, and applied in one pass."""

import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .backends import choose_backend
from .backends.interface import Backend
from .config import Config, resolve
from .files import cube
from .files import looks as look_files
from .method.blending import blend_in
from .method.match import Match, match_named
from .method.recoloring import choose_match, prepare
from .ops import color, tables
from .ops.constants import TABLE_SIZE
from .pictures.images import Images, Masks, as_picture, as_pictures, is_list
from .pictures.picture import Picture
from .pictures.values import ImageLike
from .runtime import chunks, devices, limits
from .runtime.full_precision import FullPrecisionModule


class Look(FullPrecisionModule):
    """A fixed color table and the blur that keeps detail. Make one with ``fit_look`` or ``Look.load``.

    Attributes:
        table: ``(N, N, N, 3)`` sRGB, indexed ``[blue, green, red]``.
        blur: Whether calls blur the change that the table makes. Without it a pixel's result depends on
            its color alone, exactly as with the ``.cube`` file.
    """

    table: Tensor
    _kind: str
    """A key of ``files.looks.KINDS``, which says what the other buffers are."""

    def __init__(self, table: Tensor, *, blur: bool = True, **parts: Tensor) -> None:
        super().__init__()
        self.blur = blur
        self.register_buffer("table", table)
        self._set_parts(parts)

    @devices.outside_compilation
    def forward(
        self,
        image: Images,
        *,
        mask: Masks = None,
        blur: bool | None = None,
        device: devices.Device = None,
        backend: str = "auto",
    ) -> Any:
        """Apply the look to an image or a batch of any kind, as ``transfer`` takes them.

        ``mask`` says where, and ``blur`` overrides the attribute. Tensors are worked on where they
        lie, and other images on the look's device.
        """
        pictures = as_pictures(image, "image", mask, "mask")
        place = devices.choose_device(device, image, self.table.device, backend)
        results = [self._apply_to(picture, self.blur if blur is None else blur, place, backend) for picture in pictures]
        return results if is_list(image) else results[0]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the look, whole or not at all, in the format of docs/looks.md."""
        look_files.write_look(path, self._arrays(), self.blur)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Look":
        """Read a look file or a ``.cube`` file onto the CPU. Nothing is unpickled."""
        arrays, blur = cube.read_any_look(path)
        return cls(**{name: torch.from_numpy(array) for name, array in arrays.items()}, blur=blur)

    def to_cube(self, path: str | os.PathLike[str]) -> None:
        """Write the table as a ``.cube`` file, from sRGB to sRGB. The format has no place for the blur."""
        cube.write_cube(path, self._arrays())

    def extra_repr(self) -> str:
        return f"size={len(self.table)}, blur={self.blur}"

    def _arrays(self) -> look_files.Arrays:
        return {name: buffer.detach().cpu().numpy() for name, buffer in self.named_buffers()}

    def _apply_to(self, picture: Picture, blur: bool, place: torch.device, backend: str) -> Any:
        needs_grad = picture.requires_grad or (torch.is_grad_enabled() and any(t.requires_grad for t in self.buffers()))
        if needs_grad:
            picture.check_carries_gradients("image")
        with devices.guarded(place, needs_grad, limits.LOOK_BYTES_PER_PIXEL * picture.pixels[:, 0].numel()):
            picture, engine = picture.to(place), choose_backend(backend, place, needs_grad, runs_em=False).backend
            return picture.as_given(blend_in(picture, self._graded(picture, blur, engine), engine))

    def _graded(self, picture: Picture, blur: bool, backend: Backend) -> Tensor:
        look = {name: buffer.to(picture.pixels.device) for name, buffer in self.named_buffers()}
        if self._kind == "curves":
            return _through_curves(picture.pixels, look["curves"], look["table"], backend)
        if self._kind == "table" or not blur:
            return Match.apply_look(picture, look, backend)
        match = match_named(self._kind)
        if not (images := picture.selected()):
            return picture.pixels
        return picture.replace_images(images, match.apply_look(picture.select(images), look, backend))

    def _set_parts(self, parts: Mapping[str, Tensor]) -> None:
        """``parts`` may be as they are stored, with those of the other kinds of look as placeholders."""
        self._kind = look_files.kind_of({name: tuple(part.shape) for name, part in parts.items()})
        for name in look_files.PARTS:
            self._buffers.pop(name, None)
        for name in look_files.KINDS[self._kind]:
            self.register_buffer(name, parts[name].to(self.table.device))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if prefix + "table" in state_dict:
            stored = {name: state_dict.pop(prefix + name) for name in look_files.PARTS if prefix + name in state_dict}
            self._set_parts(stored)
            state_dict.update({prefix + name: part for name, part in stored.items() if name in self._buffers})
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._set_parts(dict(self.named_buffers()))


def _through_curves(pixels: Tensor, curves: Tensor, table: Tensor, backend: Backend) -> Tensor:
    """What a ``.cube`` file with a 1D part or a domain of its own does."""

    def convert(images: slice, rows: slice) -> Tensor:
        shaped = tables.look_up_curves(curves, color.to_unit(pixels[images, :, rows])).clamp(0, 1)
        return color.from_unit(backend.apply_table(shaped, table[None], None, None), pixels.dtype)

    return chunks.map_pieces(convert, pixels, pixels.dtype, backend.pixels_at_once)


@devices.outside_compilation
def fit_look(
    source: Images,
    example: ImageLike,
    *,
    config: Config | None = None,
    source_mask: Masks = None,
    example_mask: ImageLike | None = None,
    blur: bool = True,
    device: devices.Device = None,
    backend: str = "auto",
    search: str = "auto",
    progress: bool = False,
    **options: Any,
) -> Look:
    """Fit one look that recolors ``source`` about as ``transfer`` would.

    ``source`` is an image, or several frames as a batch or a list. ``source_mask`` picks the colors to
    fit on. ``blur`` sets ``Look.blur``. The other arguments are those of ``transfer``. The look lies where
    a tensor ``source`` does, or on ``device`` if that is given, and else on the CPU.

    >>> frames = torch.rand(4, 3, 24, 32)
    >>> fit_look(frames, torch.rand(3, 16, 16))(frames).shape
    torch.Size([4, 3, 24, 32])
    """
    has_labels = [options.pop(name, None) is not None for name in ("source_labels", "example_labels")]
    config = resolve(config, options)
    _check_is_one_table(config, any(has_labels))
    pictures, colors = as_pictures(source, "source", source_mask), as_picture(example, "example", example_mask)
    if len(colors) != 1:
        raise ValueError(f"example is a batch of {len(colors)}, but a look has one example; fit a look for each")
    place = devices.choose_device(device, source, backend=backend)
    # A look that was fitted from arrays may be meant for a forked DataLoader worker, which cannot touch CUDA.
    home = devices.choose_device(device, source, torch.device("cpu"))
    needs_grad = any(picture.requires_grad for picture in (*pictures, colors))
    pixels = sum(picture.pixels[:, 0].numel() for picture in pictures)
    with devices.guarded(place, needs_grad, limits.LOOK_BYTES_PER_PIXEL * pixels):
        match = choose_match(config, backend, place, needs_grad, search=search)
        (prepared,) = prepare(match, colors.to(place))
        frames = [picture.select(images).to(place) for picture in pictures if (images := picture.selected())]
        if not frames or match.steps == 0 or config.strength == 0:
            return Look(tables.identity(TABLE_SIZE, prepared.palette.float()).clone(), blur=blur).to(home)
        return Look(**match.fit_look(frames, prepared, progress), blur=blur).to(home)


def _check_is_one_table(config: Config, has_labels: bool) -> None:
    why = "its one table gives a color the same result wherever it lies"
    if has_labels:
        raise ValueError(
            f"a look cannot hold regions: {why}, so a blue sky and a blue shirt cannot part; pass the labels to "
            "transfer, or fit a look for each region with masks"
        )
    for name in ("semantic", "local"):
        if getattr(config, name):
            raise ValueError(f"a look cannot hold {name}=True: {why}; use transfer, or leave the option out")
