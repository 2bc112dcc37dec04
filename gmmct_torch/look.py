"""Fit a transfer once as a *look*, and apply it to any picture in one pass.

A look keeps a ``ColorMap`` as named *parts*, which are its buffers and the tensors of its file. ``table`` is the LUT.
``taps`` is the blur, and ``curves`` are those of a ``.cube`` file. A look of ``match="distribution"`` also has its LUT
for the guided filter: ``aimed`` is that LUT, ``finish`` its last map, and ``window`` the filter's side and contrast.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypedDict, overload

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Unpack

from . import backends, graphs
from .backends import choose_device
from .backends.registry import register
from .config import Backend, Config, Options, Search, resolve, with_strength
from .files import cube
from .files import looks as look_files
from .method import checks, core, preparing
from .method.color_map import ColorMap, Guided
from .method.plan import choose_match
from .ops import color, luts
from .pictures.images import Images, Kind, Masks, as_given, as_picture, as_pictures
from .pictures.labels import as_labels
from .pictures.picture import Picture
from .pictures.values import ImageLike
from .runtime import context, devices, limits, tracing
from .runtime.buffers import FullPrecisionModule
from .runtime.notes import note


class _CallKeywords(TypedDict, total=False):
    mask: Masks
    blur: bool | None
    device: devices.Device
    backend: Backend


class Look(FullPrecisionModule):
    """A fixed LUT and the blur that keeps detail. Make one with ``fit_look`` or ``Look.load``.

    Args:
        table: The LUT: ``(N, N, N, 3)`` sRGB, indexed ``[blue, green, red]``. It is an attribute, and can be learned.
        blur: Whether calls blur the change that the LUT makes. Without it a pixel's result depends on
            its color alone, exactly as with the ``.cube`` file. It is also an attribute.
        **parts: The other tensors of a look file. They are internal, and those that its kind has no use for are
            dropped.

    Raises:
        TypeError: If a part is unknown.

    Example:
        >>> look = fit_look(torch.rand(3, 24, 32), torch.rand(3, 16, 16), exact=False)
        >>> look.table.shape
        torch.Size([33, 33, 33, 3])
    """

    table: Tensor
    _kind: str
    """A key of ``files.looks.KINDS``, which says what the other buffers are."""

    def __init__(self, table: Tensor, *, blur: bool = True, **parts: Tensor) -> None:
        super().__init__()
        if unknown := parts.keys() - look_files.PARTS:
            raise TypeError(f"a look has no part called {unknown.pop()!r}; make one with fit_look or Look.load")
        self.blur = blur
        self.register_buffer("table", table)
        self._set_parts(parts)

    def forward(
        self,
        image: Images,
        *,
        mask: Masks = None,
        blur: bool | None = None,
        device: devices.Device = None,
        backend: Backend = "auto",
    ) -> Any:
        """Apply the look. Tensors are worked on where they lie, and other images on the look's device.

        Args:
            image: An image such as ``(C, H, W)``, a batch ``(B, C, H, W)`` or a list, as for ``transfer``.
            mask: Where to recolor, as ``source_mask`` of ``transfer``.
            blur: It replaces the attribute for this call.
            device, backend: As for ``transfer``.

        Returns:
            An image of the same kind, dtype, device and size.

        Raises:
            TypeError, ValueError, OSError: If the image or its mask cannot be used.

        Example:
            >>> Look(torch.rand(5, 5, 5, 3))(torch.rand(2, 3, 24, 32)).shape
            torch.Size([2, 3, 24, 32])
        """
        if blur is None:
            blur = self.blur
        if not self._needs_operator(image, blur):
            return self._apply_directly(image, mask, blur, device, backend)
        if not isinstance(image, Tensor) or not (mask is None or isinstance(mask, Tensor)) or device is not None:
            cause = "device=, or an image or a mask that is no tensor (a file, an array or a list),"
            return tracing.between_graphs(cause, self._apply_directly, image, mask, blur, device, backend)
        is_batch = image.ndim == 4
        batch = image if is_batch else image[None]
        result = _look_operator(batch, mask, list(self._parts().values()), self._kind, blur, backend)
        return result if is_batch else result[0]

    if TYPE_CHECKING:  # A module's call is untyped otherwise.

        @overload
        def __call__(self, image: Kind, **keywords: Unpack[_CallKeywords]) -> Kind: ...
        @overload
        def __call__(self, image: Images, **keywords: Unpack[_CallKeywords]) -> Any: ...
        def __call__(self, *args: Any, **keywords: Any) -> Any: ...

    def _needs_operator(self, image: Images, blur: bool) -> bool:
        """Tell whether a tracer should see the whole look as one operator of ours, and not as standard operators."""
        if not graphs.is_in_graph(image):
            return False
        if tracing.is_transforming() or tracing.is_making_onnx():  # Neither can look into an operator of ours.
            return False
        is_exporting = tracing.is_active() and not torch.compiler.is_dynamo_compiling()
        if not is_exporting:  # Behind the operator, a compiled look runs the fused kernels.
            return True
        # Standard operators run anywhere. But ``torch.export`` cannot leave the size of the filter's thumbnails free.
        return blur and self._kind == "distribution"

    def _apply_directly(
        self, image: Images, mask: Masks, blur: bool, asked_device: devices.Device, backend: str
    ) -> Any:
        """Apply the look by ordinary torch calls, and not as one operator. An export records those calls."""
        device = choose_device(asked_device, image, self.table.device, backend)
        parts: dict[str, Any] = dict(self._parts())
        if "window" in parts:  # Its copy on the host can be read without waiting for a GPU.
            parts["window"] = self._window
        with self.calling(device, backend=backend):
            pictures = as_pictures(image, "image", mask, "mask")
            pixels = [_recolor_by_parts(picture, parts, blur, device) for picture in pictures]
            return as_given(image, pictures, pixels)

    def _parts(self) -> dict[str, Tensor]:
        """Return the parts by name. They are read as attributes, since a buffer may have been made a parameter."""
        return {name: getattr(self, name) for name in _part_names(self._kind)}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the look as a safetensors file, whole or not at all.

        Args:
            path: By convention it ends in ``.look``.

        Raises:
            OSError: If the file cannot be written.
            ValueError: If the look holds NaN.

        Example:
            >>> Look(torch.rand(5, 5, 5, 3)).save("dusk.look")
        """
        look_files.write_look(path, self._arrays(), self.blur)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Look:
        """Read a look onto the CPU. Nothing is unpickled.

        Args:
            path: A look file of any release, or a ``.cube`` file.

        Returns:
            The look.

        Raises:
            OSError: If the file cannot be read.
            ValueError: If it is damaged, or of another kind.

        Example:
            >>> Look(torch.rand(5, 5, 5, 3)).save("dusk.look")
            >>> Look.load("dusk.look")
            Look(size=5, blur=True)
        """
        arrays, blur = cube.read_any_look(path)
        return cls(**{name: torch.from_numpy(array) for name, array in arrays.items()}, blur=blur)

    def to_cube(self, path: str | os.PathLike[str]) -> None:
        """Write the LUT as a ``.cube`` file, from sRGB to sRGB. The format has no place for the blur.

        Args:
            path: Where to write it, whole or not at all.

        Raises:
            OSError: If the file cannot be written.

        Example:
            >>> Look(torch.rand(5, 5, 5, 3)).to_cube("dusk.cube")
        """
        cube.write_cube(path, self._arrays())

    def extra_repr(self) -> str:
        return f"size={len(self.table)}, blur={self.blur}"

    def _arrays(self) -> look_files.Arrays:
        return {name: buffer.detach().cpu().numpy() for name, buffer in self._parts().items()}

    def _set_parts(self, parts: Mapping[str, Tensor]) -> None:
        """Keep those of ``parts`` that this kind of look has. An old state holds the others too, as placeholders."""
        self._kind = look_files.kind_of({name: tuple(part.shape) for name, part in parts.items()})
        wanted = look_files.KINDS[self._kind]
        for name in look_files.PARTS:
            if name not in wanted:
                self._buffers.pop(name, None)
            elif not hasattr(self, name):  # One that is there stays the same object, since an optimizer may hold it.
                self.register_buffer(name, _to_device(parts[name], self.table.device))
        if "window" in wanted:  # It decides sizes, so a copy stays on the host, where reading it waits for no GPU.
            self._window = np.array(parts["window"].tolist())

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        """Load a look of any kind. The buffers are first made those that the stored kind has."""
        if prefix + "table" in state_dict:
            stored = {name: state_dict.pop(prefix + name) for name in look_files.PARTS if prefix + name in state_dict}
            self._set_parts({name: part.clone() for name, part in stored.items()})
            state_dict.update({prefix + name: part for name, part in stored.items() if hasattr(self, name)})
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._set_parts({name: getattr(self, name) for name in look_files.PARTS if hasattr(self, name)})


def _part_names(kind: str) -> tuple[str, ...]:
    return "table", *look_files.KINDS[kind]


def _recolor_by_parts(picture: Picture, parts: Mapping[str, Any], blur: bool, device: torch.device) -> Tensor:
    """Check the ``parts`` of a look, and send ``picture`` through it on ``device``: ``(B, 3, H, W)``."""
    luts.check_shape("the look's table", parts["table"])
    if "taps" in parts and (parts["taps"].ndim != 1 or len(parts["taps"]) % 2):
        raise ValueError(f"the look's taps must be a weight and an odd number of taps, got {parts['taps'].shape}")
    is_learned = torch.is_grad_enabled() and any(getattr(part, "requires_grad", False) for part in parts.values())
    needs_grad = picture.requires_grad or is_learned
    if needs_grad:
        picture.check_carries_gradients("image")
    if not tracing.is_active():
        backends.check(device)

    with devices.guarded(device, needs_grad, _bytes_needed([picture])):
        on_device = dict(parts)
        for name, part in parts.items():
            if isinstance(part, Tensor):
                on_device[name] = _to_device(part, device)
        return _color_map_of(on_device, blur).apply(picture.to(device))


def _bytes_needed(pictures: Sequence[Picture]) -> int:
    return limits.LOOK_BYTES_PER_PIXEL * sum([picture.pixels[:, 0].numel() for picture in pictures])


def _to_device(part: Tensor, device: torch.device) -> Tensor:
    """Move ``part`` to ``device``, as float32 if it is float64 and that device has none."""
    return color.narrowed(part, device).to(device)


def _color_map_of(parts: Mapping[str, Any], blurs: bool) -> ColorMap:
    """Return the map that a look's ``parts`` make. Unless it ``blurs``, it looks at no pixel's surroundings."""
    lut = parts["table"][None]
    if not blurs:
        return ColorMap(lut, curves=parts.get("curves"))
    guided = None
    if "aimed" in parts:
        side, contrast = parts["window"].tolist()
        guided = Guided(lut=parts["aimed"][None], last_map=parts["finish"][None], side=side, contrast=contrast)
    return ColorMap(lut, curves=parts.get("curves"), blur=parts.get("taps"), guided=guided)


def _parts_of(color_map: ColorMap, dtype: torch.dtype) -> dict[str, Tensor]:
    """Return the parts of the look that does what a single ``color_map`` does. Its table has this ``dtype``."""
    assert color_map.lut is not None and color_map.field is None
    parts = {"table": color_map.lut[0].to(dtype)}
    if color_map.blur is not None:
        parts["taps"] = color_map.blur.clone()  # The map's own is shared with other calls.
        if color_map.stays_sharp is not None:  # The first number is the share of the change that is not blurred.
            parts["taps"][:1].masked_fill_(color_map.stays_sharp, 1)
    guided = color_map.guided
    if guided is not None:
        parts["aimed"] = guided.lut[0]
        parts["finish"] = guided.last_map[0]
        # Padding puts the side before the contrast without an upload to the device.
        contrast = torch.as_tensor(guided.contrast).detach().view(1).to(guided.lut)
        parts["window"] = torch.nn.functional.pad(contrast, (1, 0), value=guided.side)
    return parts


def _apply_look(image: Tensor, mask: Tensor | None, parts: list[Tensor], kind: str, blur: bool) -> Tensor:
    """Apply a look to ``image`` ``(B, C, H, W)`` as one operator. Saved programs name it and its arguments."""
    parts_by_name = dict(zip(_part_names(kind), parts, strict=True))
    with context.using(checks_values=False):
        picture = as_picture(image, "image", mask, "mask")
        pixels = _recolor_by_parts(picture, parts_by_name, blur, image.device)
        return picture.as_given(pixels)  # type: ignore[no-any-return]


_look_operator = register(_apply_look, graphs.like_image, is_whole_call=True)


@devices.outside_compilation
def fit_look(
    source: Images,
    example: ImageLike,
    *,
    strength: float | None = None,
    config: Config | None = None,
    source_mask: Masks = None,
    example_mask: ImageLike | None = None,
    source_labels: Masks = None,
    example_labels: ImageLike | None = None,
    blur: bool = True,
    device: devices.Device = None,
    backend: Backend = "auto",
    search: Search = "auto",
    progress: bool = False,
    **options: Unpack[Options],
) -> Look:
    """Fit one look that recolors ``source`` about as ``transfer`` would.

    Args:
        source: An image such as ``(C, H, W)``, or several frames as a batch ``(B, C, H, W)`` or a list.
        example: One image of any kind and size.
        strength: How far the look goes, from 0 to 1. The default is 1.
        source_mask: Which colors to fit on.
        source_labels, example_labels: With ``match="grade"``, they say which colors go to which, as does
            ``semantic=True``. One LUT is then fitted to all regions.
        blur: It sets ``Look.blur``.
        config, example_mask, device, backend, search, progress, **options: As for ``transfer``, except ``local``.

    Returns:
        The look. It lies where a tensor ``source`` does, or on ``device`` if that is given, and else on the CPU.

    Raises:
        TypeError, OSError: As ``transfer`` does.
        ValueError: Also for options that one LUT cannot hold.

    Example:
        >>> frames = torch.rand(4, 3, 24, 32)
        >>> fit_look(frames, torch.rand(3, 16, 16))(frames).shape
        torch.Size([4, 3, 24, 32])
    """
    config = resolve(config, with_strength(options, strength))
    checks.check_is_one_lut(config, has_labels=source_labels is not None or example_labels is not None)
    frames = as_pictures(source, "source", source_mask)
    example_picture = as_picture(example, "example", example_mask)
    if len(example_picture) != 1:
        raise ValueError(
            f"example is a batch of {len(example_picture)}, but a look has one example; fit a look for each"
        )
    checks.check_labels_are_paired(source_labels is not None, example_labels is not None)
    source_maps = as_labels(source_labels, "source_labels", frames)
    example_maps = as_labels(example_labels, "example_labels", [example_picture])

    fit_device = choose_device(device, source, backend=backend)
    # A look that was fitted from arrays may be meant for a forked DataLoader worker, which cannot touch CUDA.
    look_device = choose_device(device, source, torch.device("cpu"))
    is_double = frames[0].pixels.dtype == torch.float64
    dtype = color.precise_dtype(fit_device) if is_double else torch.float32
    needs_grad = any(picture.requires_grad for picture in (*frames, example_picture))
    with (
        context.using(backend=backend, search=search, progress=progress),
        devices.guarded(fit_device, needs_grad, _bytes_needed(frames)),
    ):
        match = choose_match(config, fit_device)
        (prepared,) = preparing.prepare(match, [example_picture], fit_device, example_maps)
        color_map = core.fit(match, frames, prepared, config.strength, source_maps)
        parts = _parts_of(color_map, dtype)
        if needs_grad and not parts["table"].requires_grad:
            note("this fit holds the source and its mask fixed, so the look has no gradient; detach them")
        return Look(**parts, blur=blur).to(look_device)
