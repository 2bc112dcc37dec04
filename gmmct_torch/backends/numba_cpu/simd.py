"""A vector of eight float32 lanes for Numba, with arithmetic operators.

Numba's auto-vectorizer gives up on ``exp`` and on indexed data, so the kernels name their vectors.
Everything here is generic LLVM IR, which becomes AVX, SSE or NEON code for the CPU at hand. Offsets
count elements from the start of a C-contiguous array and are not checked.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model
from numpy.typing import NDArray

from .runtime import inline

LANES = 8
LEAST_EXPONENT = -100.0
"""Where ``exp2`` stops falling: beneath notice in any sum, yet clear of slow denormal numbers."""

_INT = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(_INT, LANES)
_PIXEL = ir.VectorType(ir.FloatType(), 4)
_FUSE = ("contract",)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="gmmct.Vector")


vector = _VectorType()
intrinsic: Any = extending.intrinsic  # Callers leave out the typing context that its type hints demand.

Vector: TypeAlias = Any  # It exists only in compiled code.
Color = tuple[Vector, Vector, Vector]
Floats = NDArray[np.float32]
Indices = NDArray[np.uint32]


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _VectorType) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _shuffle(builder: Any, a: Any, b: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT, len(lanes)), list(lanes)))


def _lanewise(emit: Callable[..., Any], returns: Any = vector) -> Any:
    """Make a Numba function of ``emit(builder, *vectors)``. Numbers are spread over all lanes."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors = []
        for value, kind in zip(args, signature.args, strict=True):
            if kind != vector:
                number = context.cast(builder, value, kind, types.float32)
                value = builder.insert_element(_FLOATS(ir.Undefined), number, _INT(0))
                value = _shuffle(builder, value, value, [0] * LANES)
            vectors.append(value)
        return emit(builder, *vectors)

    by_arity = {
        1: lambda typing, a: (returns(a), codegen),
        2: lambda typing, a, b: (returns(a, b), codegen),
        3: lambda typing, a, b, c: (returns(a, b, c), codegen),
        4: lambda typing, a, b, c, d: (returns(a, b, c, d), codegen),
    }
    return intrinsic(by_arity[emit.__code__.co_argcount - 1])


def _define_operator(operators: Sequence[Any], instruction: str) -> None:
    apply = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSE))

    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba wants the lambda's very signature.
        return (lambda a, b: apply(a, b)) if vector in (a, b) else None

    for each in operators:
        overload(each, jit_options={"forceinline": True})(choose)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv,), "fdiv")


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def emit(builder: Any, a: Any) -> Any:
        for step in (4, 2, 1):
            a = combine(builder, a, _shuffle(builder, a, a, [i ^ step for i in range(LANES)]))
        return builder.extract_element(a, _INT(0))

    return _lanewise(emit, types.float32)


def _lanes_at_most(builder: Any, a: Any, b: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered("<=", a, b), ir.IntType(LANES))
    return builder.zext(bits, ir.IntType(64))


def _call(builder: Any, name: str, *args: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS] * len(args))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v8f32"), args)


def _squared_norm(builder: Any, a: Any, b: Any, c: Any) -> Any:
    # The order is spelled out because the search compares distances from two places for equality.
    return _call(builder, "fmuladd", c, c, _call(builder, "fmuladd", b, b, builder.fmul(a, a)))


def _add_to_exponent(builder: Any, a: Any, low_bits: Any) -> Any:
    exponent = builder.shl(builder.bitcast(low_bits, _INTS), _INTS([23] * LANES))
    return builder.bitcast(builder.add(builder.bitcast(a, _INTS), exponent), _FLOATS)


def _exponent_of(builder: Any, a: Any) -> Any:
    biased = builder.lshr(builder.bitcast(a, _INTS), _INTS([23] * LANES))
    return builder.sitofp(builder.sub(biased, _INTS([127] * LANES)), _FLOATS)


splat = _lanewise(lambda builder, a: a)
maximum = _lanewise(_larger)
minimum = _lanewise(_smaller)
sqrt = _lanewise(lambda builder, a: _call(builder, "sqrt", a))
squared_norm = _lanewise(_squared_norm)
total = _reduction(lambda builder, a, b: builder.fadd(a, b))
largest = _reduction(_larger)
smallest = _reduction(_smaller)
lanes_at_most = _lanewise(_lanes_at_most, types.int64)
"""``lanes_at_most(a, b)``: an integer whose bit ``i`` says that ``a[i] <= b[i]``."""
if_above = _lanewise(lambda builder, a, b, x, y: builder.select(builder.fcmp_ordered(">", a, b), x, y))
"""``if_above(a, b, x, y)``: ``x`` where ``a > b``, else ``y``."""
fourth_channel = _lanewise(lambda builder, a: _shuffle(builder, a, a, [3, 3, 3, 3, 7, 7, 7, 7]))
"""Of two four-channel pixels, each one's last channel in all four of its lanes."""
swap_pixels = _lanewise(lambda builder, a: _shuffle(builder, a, a, [4, 5, 6, 7, 0, 1, 2, 3]))
_floor = _lanewise(lambda builder, a: _call(builder, "floor", a))
_from_bits = _lanewise(lambda builder, a: builder.bitcast(builder.fptosi(a, _INTS), _FLOATS))
_scale = _lanewise(_add_to_exponent)
_exponent = _lanewise(_exponent_of)

_ROUNDER = 1.5 * 2**23  # Adding it leaves the nearest integer in the lowest bits of a float32.


@inline
def exp2(x: Vector) -> Vector:
    """``2 ** x`` to a relative error of 1e-4, for ``x`` below 127.

    The bits of a float, read as an integer, are ``2 ** 23 * (127 + x)`` plus a bend within each octave,
    which a cubic follows.
    """
    x = maximum(x, LEAST_EXPONENT)
    f = x - _floor(x)
    return _from_bits(
        (x * 2.0**23 + 127 * 2.0**23) + f * (-0.304576 * 2**23 + f * (0.226308 * 2**23 + f * 0.078268 * 2**23))
    )


@inline
def power(x: Vector, exponent: float) -> Vector:
    """``x ** exponent`` for positive ``x``, to float32 precision, from the series of log and exp."""
    octave = _exponent(x * 2**0.5)
    mantissa = _scale(x, _ROUNDER - octave)
    t = (mantissa - 1.0) / (mantissa + 1.0)
    t2 = t * t
    log2 = exponent * (octave + t * (2.88539008 + t2 * (0.96179669 + t2 * (0.57707802 + t2 * 0.41219858))))
    whole = log2 + _ROUNDER
    f = (log2 - (whole - _ROUNDER)) * 0.69314718
    return _scale(1.0 + f * (1.0 + f * (1 / 2 + f * (1 / 6 + f * (1 / 24 + f * (1 / 120 + f * (1 / 720)))))), whole)


def _address(context: Any, builder: Any, kinds: Any, args: Any, element: Any = None) -> Any:
    """The address of ``args[0]`` at offset ``args[1]``, as a pointer to ``element``."""
    data = context.make_array(kinds[0])(context, builder, args[0]).data
    pointer = builder.gep(data, [context.cast(builder, args[1], kinds[1], types.int64)])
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
        return builder.load(_address(context, builder, signature.args, args, _FLOATS), align=4)

    return vector(array, offset), codegen


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature.args, args, _FLOATS), align=4)

    return types.none(array, offset, vector), codegen


def _pixel_addresses(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """The addresses of the eight pixels that ``positions[offset:]`` names."""
    pixels = _address(context, builder, signature.args, args)
    positions = _address(context, builder, signature.args[2:], args[2:])
    addresses = []
    for lane in range(LANES):
        position = builder.zext(builder.load(builder.gep(positions, [_INT(lane)])), ir.IntType(64))
        pixel = builder.gep(pixels, [builder.shl(position, position.type(2))])
        addresses.append(builder.bitcast(pixel, _PIXEL.as_pointer()))
    return addresses


def _transpose(builder: Any, rows: Sequence[Any]) -> list[Any]:
    """Transpose the 4x4 matrix in each half of four vectors."""
    zips = ([0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15])
    joins = ([0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15])
    pairs = [[_shuffle(builder, rows[i], rows[i + 1], lanes) for i in (0, 2)] for lanes in zips]
    return [_shuffle(builder, a, b, lanes) for a, b in pairs for lanes in joins]


@intrinsic
def gather_pixels(typing: Any, image: Any, origin: Any, positions: Any, offset: Any) -> Any:
    """The four channels of the eight pixels ``positions[offset:]``, counted from ``image[origin]``."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        addresses = _pixel_addresses(context, builder, signature, args)
        pixels = [builder.load(address, align=4) for address in addresses]
        rows = [_shuffle(builder, pixels[i], pixels[i + 4], range(LANES)) for i in range(4)]
        return context.make_tuple(builder, signature.return_type, _transpose(builder, rows))

    return types.UniTuple(vector, 4)(image, origin, positions, offset), codegen


@intrinsic
def scatter_pixels(typing: Any, image: Any, origin: Any, positions: Any, offset: Any, channels: Any) -> Any:
    """The reverse of ``gather_pixels``."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        rows = _transpose(builder, cgutils.unpack_tuple(builder, args[4]))
        for lane, address in enumerate(_pixel_addresses(context, builder, signature, args)):
            half = range(4) if lane < 4 else range(4, 8)
            builder.store(_shuffle(builder, rows[lane % 4], rows[lane % 4], half), address, align=4)

    return types.none(image, origin, positions, offset, channels), codegen


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Ask for a cache line ahead of its use. An offset outside the array is harmless."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature.args, args, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(3), _INT(1)])

    return types.none(array, offset), codegen


@intrinsic
def take_ticket(typing: Any, counter: Any) -> Any:
    """Atomically add one to ``counter[0]`` and return what it held."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.atomic_rmw("add", data, ir.IntType(64)(1), "monotonic")

    return types.int64(counter), codegen


@inline
def load_color(array: Floats, offset: int, plane: int) -> Color:
    """Eight colors whose channels lie ``plane`` elements apart."""
    return load(array, offset), load(array, offset + plane), load(array, offset + 2 * plane)


@inline
def store_color(array: Floats, offset: int, plane: int, color: Color) -> None:
    store(array, offset, color[0])
    store(array, offset + plane, color[1])
    store(array, offset + 2 * plane, color[2])
