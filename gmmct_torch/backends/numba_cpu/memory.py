"""Move vectors to and from arrays.

Offsets count elements from the start of a C-contiguous array. They are checked only with ``NUMBA_BOUNDSCHECK=1``.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import register_jitable

from .runtime import CHECKS_BOUNDS, inline, intrinsic
from .simd import FLOATS, INT, LANES, Color, Floats, Vector, shuffle, vector

_PIXEL = ir.VectorType(ir.FloatType(), 4)
_PIXEL_PAIR = ir.VectorType(ir.FloatType(), 8)
_PIXELS = ir.VectorType(ir.FloatType(), 4 * LANES)
_SILENT = -2e30


def _address(context: Any, builder: Any, kinds: Any, args: Any, element: Any = None, is_accessed: bool = True) -> Any:
    """The address of ``args[0]`` at offset ``args[1]``, as a pointer to ``element``."""
    array = context.make_array(kinds[0])(context, builder, args[0])
    offset = context.cast(builder, args[1], kinds[1], types.int64)
    if CHECKS_BOUNDS and is_accessed:
        last = builder.add(offset, offset.type(getattr(element, "count", 1) - 1))
        is_outside = builder.or_(*(builder.icmp_unsigned(">=", end, array.nitems) for end in (offset, last)))
        with builder.if_then(is_outside, likely=False):
            context.call_conv.return_user_exc(builder, IndexError, (f"{builder.function.name} leaves its array",))
    pointer = builder.gep(array.data, [offset])
    return pointer if element is None else builder.bitcast(pointer, element.as_pointer())


@intrinsic
def at(typing: Any, array: Any, offset: Any) -> Any:
    """One element, without the test for a negative index."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature.args, args))

    return array.dtype(array, offset), codegen


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature.args, args, FLOATS), align=4)

    return vector(array, offset), codegen


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature.args, args, FLOATS), align=4)

    return types.none(array, offset, vector), codegen


@intrinsic
def load_pixel_pair(typing: Any, array: Any, offset: Any) -> Any:
    """Two four-channel pixels in the first lanes, and zeros in any others."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pair = builder.load(_address(context, builder, signature.args, args, _PIXEL_PAIR), align=4)
        return shuffle(builder, pair, _PIXEL_PAIR(None), range(LANES))

    return vector(array, offset), codegen


@intrinsic
def store_pixel(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """Store the first four lanes."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pixel = shuffle(builder, args[2], args[2], range(4))
        builder.store(pixel, _address(context, builder, signature.args, args, _PIXEL), align=4)

    return types.none(array, offset, vector), codegen


@intrinsic
def store_pixel_pair(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """Store the first eight lanes."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pair = shuffle(builder, args[2], args[2], range(8))
        builder.store(pair, _address(context, builder, signature.args, args, _PIXEL_PAIR), align=4)

    return types.none(array, offset, vector), codegen


@intrinsic
def load_pixel_twice(typing: Any, array: Any, offset: Any) -> Any:
    """One four-channel pixel in every run of four lanes."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pixel = builder.load(_address(context, builder, signature.args, args, _PIXEL), align=4)
        return shuffle(builder, pixel, pixel, [lane % 4 for lane in range(LANES)])

    return vector(array, offset), codegen


@intrinsic
def load_planes(typing: Any, array: Any, offset: Any) -> Any:
    """A vector's worth of four-channel pixels, as one vector for each channel."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pixels = builder.load(_address(context, builder, signature.args, args, _PIXELS), align=4)
        planes = [shuffle(builder, pixels, pixels, range(channel, 4 * LANES, 4)) for channel in range(4)]
        return context.make_tuple(builder, signature.return_type, planes)

    return types.UniTuple(vector, 4)(array, offset), codegen


@intrinsic
def store_planes(typing: Any, array: Any, offset: Any, channels: Any) -> Any:
    """The reverse of ``load_planes``."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        planes = _join(builder, cgutils.unpack_tuple(builder, args[2]))
        pixels = shuffle(builder, planes, planes, [i % 4 * LANES + i // 4 for i in range(4 * LANES)])
        builder.store(pixels, _address(context, builder, signature.args, args, _PIXELS), align=4)

    return types.none(array, offset, channels), codegen


def _pixel_addresses(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """The addresses of the pixels, one a lane, that ``positions[offset:]`` names."""
    (image, origin, positions, offset), kinds = args[:4], signature.args
    origin = context.cast(builder, origin, kinds[1], types.int64)
    offset = context.cast(builder, offset, kinds[3], types.int64)
    addresses = []
    for lane in range(LANES):
        slot = builder.add(offset, offset.type(lane))
        position = builder.load(_address(context, builder, (kinds[2], types.int64), (positions, slot)))
        place = builder.add(origin, builder.shl(builder.zext(position, origin.type), origin.type(2)))
        addresses.append(_address(context, builder, (kinds[0], types.int64), (image, place), _PIXEL))
    return addresses


def _join(builder: Any, parts: Sequence[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    first, second = _join(builder, parts[: len(parts) // 2]), _join(builder, parts[len(parts) // 2 :])
    return shuffle(builder, first, second, range(2 * first.type.count))


def _transpose(builder: Any, rows: Sequence[Any]) -> list[Any]:
    """Transpose the 4x4 matrix in each run of four lanes of four vectors."""

    def in_every_run(*lanes: int) -> list[list[int]]:
        return [[run + half + lane for run in range(0, LANES, 4) for lane in lanes] for half in (0, 2)]

    zips, joins = in_every_run(0, LANES, 1, LANES + 1), in_every_run(0, 1, LANES, LANES + 1)
    pairs = [[shuffle(builder, rows[i], rows[i + 1], lanes) for i in (0, 2)] for lanes in zips]
    return [shuffle(builder, a, b, lanes) for a, b in pairs for lanes in joins]


@intrinsic
def gather_pixels(typing: Any, image: Any, origin: Any, positions: Any, offset: Any) -> Any:
    """The four channels of the pixels ``positions[offset:]``, counted from ``image[origin]``."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        addresses = _pixel_addresses(context, builder, signature, args)
        pixels = [builder.load(address, align=4) for address in addresses]
        rows = [_join(builder, pixels[i::4]) for i in range(4)]
        return context.make_tuple(builder, signature.return_type, _transpose(builder, rows))

    return types.UniTuple(vector, 4)(image, origin, positions, offset), codegen


@intrinsic
def scatter_pixels(typing: Any, image: Any, origin: Any, positions: Any, offset: Any, channels: Any) -> Any:
    """The reverse of ``gather_pixels``."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        rows = _transpose(builder, cgutils.unpack_tuple(builder, args[4]))
        for lane, address in enumerate(_pixel_addresses(context, builder, signature, args)):
            row, run = rows[lane % 4], lane - lane % 4
            builder.store(shuffle(builder, row, row, range(run, run + 4)), address, align=4)

    return types.none(image, origin, positions, offset, channels), codegen


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Ask for a cache line ahead of its use. An offset outside the array is harmless."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature.args, args, ir.IntType(8), is_accessed=False)
        kind = ir.FunctionType(ir.VoidType(), [address.type, INT, INT, INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, INT(0), INT(3), INT(1)])

    return types.none(array, offset), codegen


@register_jitable(no_cpython_wrapper=True, no_cfunc_wrapper=True)
def aligned(buffer: Floats) -> Floats:
    """``buffer`` less ``LANES`` elements, placed so that no vector in it straddles two cache lines."""
    skipped = -(np.int64(buffer.ctypes.data) // 4) % LANES
    return buffer[skipped : skipped + len(buffer) - LANES]


@inline
def load_color(array: Floats, offset: int, plane: int) -> Color:
    """One color a lane, whose channels lie ``plane`` elements apart."""
    return load(array, offset), load(array, offset + plane), load(array, offset + 2 * plane)


@inline
def store_color(array: Floats, offset: int, plane: int, color: Color) -> None:
    store(array, offset, color[0])
    store(array, offset + plane, color[1])
    store(array, offset + 2 * plane, color[2])


@intrinsic
def _silence_by_mask(typing: Any, lanes: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mask = builder.bitcast(builder.trunc(args[0], ir.IntType(LANES)), ir.VectorType(ir.IntType(1), LANES))
        return builder.select(mask, FLOATS(None), FLOATS([_SILENT] * LANES))

    return vector(lanes), codegen


_SILENCES = np.where(np.arange(256)[:, None] >> np.arange(8) & 1, 0, _SILENT).astype(np.float32)


@inline
def silence(lanes: int) -> Vector:
    """Zero in the lanes whose bits are set, and in the others what silences any exponent."""
    return _silence_by_mask(lanes) if LANES == 16 else load(_SILENCES, LANES * lanes)
