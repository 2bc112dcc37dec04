"""A vector of float32 lanes for Numba, with arithmetic operators: 16 with AVX-512, else 8.

Numba's auto-vectorizer gives up on ``exp`` and on indexed data, so the kernels name their vectors.
They are generic LLVM IR, which becomes AVX, SSE or NEON code for the CPU at hand. Only ``exp2`` names
instructions, where AVX-512 has them.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from .runtime import FEATURES, inline, intrinsic

_HAS_AVX512 = "+avx512dq" in FEATURES
LANES = 16 if _HAS_AVX512 else 8
ALL_LANES = (1 << LANES) - 1
PIXELS = LANES // 4
"""The four-channel pixels in a vector."""
LEAST_EXPONENT = -100.0
"""Where ``exp2`` stops falling: beneath notice in any sum, yet clear of slow denormal numbers."""

INT = ir.IntType(32)
FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(INT, LANES)
_FUSE = ("contract",)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="gmmct.Vector")


vector = _VectorType()

Vector: TypeAlias = Any  # It exists only in compiled code.
Color = tuple[Vector, Vector, Vector]
Floats = NDArray[np.float32]
Indices = NDArray[np.integer]


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _VectorType) -> None:
        super().__init__(manager, numba_type, FLOATS)


def shuffle(builder: Any, a: Any, b: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(INT, len(lanes)), list(lanes)))


def _codegen(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's lowering of ``emit(builder, *vectors)``. Numbers are spread over all lanes."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors = []
        for value, kind in zip(args, signature.args, strict=True):
            if kind != vector:
                number = context.cast(builder, value, kind, types.float32)
                value = builder.insert_element(FLOATS(ir.Undefined), number, INT(0))
                value = shuffle(builder, value, value, [0] * LANES)
            vectors.append(value)
        return emit(builder, *vectors)

    return codegen


def _lanewise(emit: Callable[..., Any], returns: Any = vector) -> Any:
    """Make a Numba function of ``emit(builder, *vectors)``."""
    codegen = _codegen(emit)
    by_arity = {
        1: lambda typing, a: (returns(a), codegen),
        2: lambda typing, a, b: (returns(a, b), codegen),
        3: lambda typing, a, b, c: (returns(a, b, c), codegen),
        4: lambda typing, a, b, c, d: (returns(a, b, c, d), codegen),
    }
    return intrinsic(by_arity[emit.__code__.co_argcount - 1])


def _define_operator(operators: Sequence[Any], instruction: str) -> None:
    """An overload would compile a function of its own for every pair of types."""
    codegen = _codegen(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSE))
    for symbol in operators:
        type_callable(symbol)(lambda context: lambda a, b: vector if vector in (a, b) else None)
        for kinds in ((vector, vector), (vector, types.Number), (types.Number, vector)):
            lower_builtin(symbol, *kinds)(codegen)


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
        step = LANES
        while step := step // 2:
            a = combine(builder, a, shuffle(builder, a, a, [i ^ step for i in range(LANES)]))
        return builder.extract_element(a, INT(0))

    return _lanewise(emit, types.float32)


def _lanes_at_most(builder: Any, a: Any, b: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered("<=", a, b), ir.IntType(LANES))
    return builder.zext(bits, ir.IntType(64))


def _call(builder: Any, name: str, *args: Any) -> Any:
    kind = ir.FunctionType(FLOATS, [FLOATS] * len(args))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32"), args)


def _avx512(builder: Any, name: str, *args: Any) -> Any:
    args = (*args, FLOATS(None), ir.IntType(16)(-1), INT(4))  # on all lanes, in the current rounding mode
    kind = ir.FunctionType(FLOATS, [arg.type for arg in args])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.avx512.mask.{name}.ps.512"), args
    )


def _squared_norm(builder: Any, a: Any, b: Any, c: Any) -> Any:
    # The order is spelled out because the search compares distances from two places for equality.
    return _call(builder, "fmuladd", c, c, _call(builder, "fmuladd", b, b, builder.fmul(a, a)))


def _add_to_exponent(builder: Any, a: Any, low_bits: Any) -> Any:
    exponent = builder.shl(builder.bitcast(low_bits, _INTS), _INTS([23] * LANES))
    return builder.bitcast(builder.add(builder.bitcast(a, _INTS), exponent), FLOATS)


def _exponent_of(builder: Any, a: Any) -> Any:
    biased = builder.lshr(builder.bitcast(a, _INTS), _INTS([23] * LANES))
    return builder.sitofp(builder.sub(biased, _INTS([127] * LANES)), FLOATS)


splat = _lanewise(lambda builder, a: a)
maximum = _lanewise(_larger)
minimum = _lanewise(_smaller)
squared_norm = _lanewise(_squared_norm)
total = _reduction(lambda builder, a, b: builder.fadd(a, b))
largest = _reduction(_larger)
smallest = _reduction(_smaller)
lanes_at_most = _lanewise(_lanes_at_most, types.int64)
"""``lanes_at_most(a, b)``: an integer whose bit ``i`` says that ``a[i] <= b[i]``."""
if_above = _lanewise(lambda builder, a, b, x, y: builder.select(builder.fcmp_ordered(">", a, b), x, y))
"""``if_above(a, b, x, y)``: ``x`` where ``a > b``, else ``y``."""
fourth_channel = _lanewise(lambda builder, a: shuffle(builder, a, a, [i | 3 for i in range(LANES)]))
"""Each four-channel pixel's last channel in all four of its lanes."""
swap_pixels = _lanewise(lambda builder, a: shuffle(builder, a, a, [i ^ 4 for i in range(LANES)]))
pair_sums = _lanewise(
    lambda builder, a, b: builder.fadd(*(shuffle(builder, a, b, range(odd, 2 * LANES, 2)) for odd in (0, 1)))
)
"""The sums of each two neighboring lanes: first those of ``a``, and then those of ``b``."""
floor = _lanewise(lambda builder, a: _call(builder, "floor", a))
_from_bits = _lanewise(lambda builder, a: builder.bitcast(builder.fptosi(a, _INTS), FLOATS))
_scale = _lanewise(_add_to_exponent)
_exponent = _lanewise(_exponent_of)
_above_floor = _lanewise(lambda builder, a: _avx512(builder, "reduce", a, INT(9)))
_times_octave = _lanewise(lambda builder, a, b: _avx512(builder, "scalef", a, b))

_ROUNDER = 1.5 * 2**23  # Adding it leaves the nearest integer in the lowest bits of a float32.


@inline
def exp2(x: Vector) -> Vector:
    """``2 ** x`` to a relative error of 1e-4, for ``x`` below 127.

    A cubic follows the bend within an octave. AVX-512 can multiply it by ``2 ** floor(x)``. Elsewhere it
    is added to ``2 ** 23 * (127 + x)``, which gives the result's bits as an integer.
    """
    x = maximum(x, LEAST_EXPONENT)
    if _HAS_AVX512:
        f = _above_floor(x)
        return _times_octave(1.0 + f * (0.695424 + f * (0.226308 + f * 0.078268)), x)
    f = x - floor(x)
    straight = (x * 2.0**23 + 127 * 2.0**23) + f * (-0.304576 * 2**23)  # Two halves that need not wait for each other
    return _from_bits(straight + (f * f) * (0.226308 * 2**23 + f * (0.078268 * 2**23)))


@inline
def log2(x: Vector) -> Vector:
    """For positive ``x``, to float32 precision: the octave, and the series of ``atanh`` for the rest."""
    octave = _exponent(x * 2**0.5)
    mantissa = _scale(x, _ROUNDER - octave)
    t = (mantissa - 1.0) / (mantissa + 1.0)
    t2 = t * t
    return octave + t * (2.88539008 + t2 * (0.96179669 + t2 * (0.57707802 + t2 * 0.41219858)))


@inline
def exact_exp2(x: Vector) -> Vector:
    """``2 ** x`` to float32 precision, for ``x`` within 126 of zero: the octave, and the series of ``exp``."""
    whole = x + _ROUNDER
    f = (x - (whole - _ROUNDER)) * 0.69314718
    return _scale(1.0 + f * (1.0 + f * (1 / 2 + f * (1 / 6 + f * (1 / 24 + f * (1 / 120 + f * (1 / 720)))))), whole)


@inline
def power(x: Vector, exponent: float) -> Vector:
    return exact_exp2(exponent * log2(x))
