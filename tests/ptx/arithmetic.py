"""One lane of an arithmetic PTX instruction, as a C++ statement from ``a0``, ``a1``, ... to ``d0``.

Every register is a ``u64`` that holds the bits of its value. An unknown instruction is an error, never a guess.
"""

import re

HELPERS = """
#include <cmath>
#include <cstdint>
#include <limits>
using u8 = uint8_t; using u16 = uint16_t; using u32 = uint32_t; using u64 = uint64_t;
using s8 = int8_t; using s16 = int16_t; using s32 = int32_t; using s64 = int64_t;

inline float as_f32(u64 bits) { return __builtin_bit_cast(float, u32(bits)); }
inline double as_f64(u64 bits) { return __builtin_bit_cast(double, bits); }
inline float as_f16(u64 bits) { return __builtin_bit_cast(_Float16, u16(bits)); }
inline float as_bf16(u64 bits) { return as_f32(bits << 16); }
inline u64 f32_bits(float x) { return __builtin_bit_cast(u32, x); }
inline u64 f64_bits(double x) { return __builtin_bit_cast(u64, x); }
inline u64 f16_bits(float x) { return __builtin_bit_cast(u16, _Float16(x)); }
inline u64 bf16_bits(float x) { return x != x ? 0x7fff : (f32_bits(x) + 0x7fff + (f32_bits(x) >> 16 & 1)) >> 16; }

inline float flushed(float x) { return f32_bits(x) & 0x7f800000 ? x : as_f32(f32_bits(x) & 0x80000000); }
inline float power_of_2(float x) { return x < -200 ? 0 : exp2f(x); }  // libm is slow to underflow.
template <class T> T lesser(T a, T b) { return b != b || a < b ? a : b; }
template <class T> T greater(T a, T b) { return b != b || a > b ? a : b; }
template <class T> T saturated(double x) {
  using limits = std::numeric_limits<T>;
  return x != x ? 0 : x <= double(limits::min()) ? limits::min() : x >= double(limits::max()) ? limits::max() : T(x);
}
inline u32 permuted(u32 low, u32 high, u32 choices) {
  u32 result = 0;
  for (int i = 0; i < 4; i++) {
    u32 choice = choices >> 4 * i & 15;
    u8 byte = (u64(high) << 32 | low) >> 8 * (choice & 7);
    result |= u8(choice & 8 ? s8(byte) >> 7 : byte) << 8 * i;
  }
  return result;
}
"""

_ANY_TYPE = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "neg": "-{0}",
    "min": "lesser({0}, {1})",
    "max": "greater({0}, {1})",
}
_FLOAT = _ANY_TYPE | {
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "rcp": "1 / {0}",
    "fma": "std::fma({0}, {1}, {2})",
    "ex2": "power_of_2({0})",
    "lg2": "log2f({0})",
    "abs": "std::fabs({0})",
}
_INTEGER = _ANY_TYPE | {
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
    "not": "~{0}",
    "mul.lo": "u64({0}) * {1}",
    "mad.lo": "u64({0}) * {1} + {2}",
    "div": "{1} ? {0} / {1} : -1",
    "rem": "{1} ? {0} % {1} : -1",
    "abs": "{0} < 0 ? -{0} : {0}",
    "prmt": "permuted({0}, {1}, {2})",
}
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_ROUNDINGS = {"rni": "std::rint", "rzi": "std::trunc", "rmi": "std::floor", "rpi": "std::ceil"}


def bits_of(kind):
    return 1 if kind == "pred" else int(re.search(r"\d+", kind)[0])


def statement_of(opcode):
    name, *flags, kind = opcode.split(".")
    values = [_read(kind, f"a{place}") for place in range(3)]
    if "ftz" in flags and kind == "f32":
        values = [f"flushed({value})" for value in values]

    if name == "mov":
        return "d0 = a0"
    if name == "selp":
        return "d0 = a2 & 1 ? a0 : a1"
    if name == "setp":
        (test,) = flags
        return "d0 = " + _comparison(test, *values[:2], _is_float(kind))
    if name == "cvt":
        return _conversion(flags[:-1], flags[-1], kind, values[0])
    if _is_float(kind):
        return _float_statement(name, flags, kind, values)
    return _integer_statement(name, flags, kind, values)


def _is_float(kind):
    return "f" in kind


def _read(kind, register):
    if kind == "pred":
        return f"({register} & 1)"
    return f"as_{kind}({register})" if _is_float(kind) else f"{kind.replace('b', 'u')}({register})"


def _write(kind, value):
    if kind == "pred":
        return f"d0 = ({value}) & 1"
    return f"d0 = {kind}_bits({value})" if _is_float(kind) else f"d0 = {kind.replace('b', 'u')}({value})"


def _comparison(test, a, b, is_float):
    has_nan = f"({a} != {a} || {b} != {b})" if is_float else "false"
    if test in ("nan", "num"):
        return has_nan if test == "nan" else f"!{has_nan}"
    holds = f"{a} {_COMPARISONS[test[:2]]} {b}"
    return f"{holds} || {has_nan}" if test[2:] == "u" else f"{holds} && !{has_nan}"


def _conversion(flags, to, source, value):
    assert set(flags) <= {"rn", "ftz", "sat", *_ROUNDINGS} and ("sat" not in flags or to == "f32"), flags
    value = "".join(_ROUNDINGS.get(flag, "") for flag in flags) + f"({value})"
    if _is_float(source) and not _is_float(to):
        value = f"saturated<{to}>({value})"
    return _write(to, f"lesser(greater({value}, 0.f), 1.f)" if "sat" in flags else value)


def _float_statement(name, flags, kind, values):
    assert set(flags) <= {"rn", "ftz", "approx", "full"}, flags
    if (name, kind) == ("rcp", "f64") and "approx" in flags:  # It reads and writes the upper words only.
        return "d0 = f64_bits(1 / as_f64(a0 >> 32 << 32)) >> 32 << 32"
    value = _FLOAT[name].format(*values)
    return _write(kind, f"flushed({value})" if "ftz" in flags else value)


def _integer_statement(name, flags, kind, values):
    (a, b, _), size, is_signed = values, bits_of(kind), kind[0] == "s"
    if flags == ["wide"]:
        wide = f"{kind[0]}{2 * size}"
        return _write(wide, f"{wide}({a}) * {b}" + {"mul": "", "mad": " + a2"}[name])
    if (name, flags) == ("mul", ["hi"]):
        return _write(kind, f"({'' if is_signed else 'unsigned '}__int128){a} * {b} >> {size}")
    if name == "popc":
        return _write("u32", f"__builtin_popcountll({a})")
    if name == "shl":
        return _write(kind, f"u32(a1) >= {size} ? 0 : a0 << u32(a1)")
    if name == "shr":
        return _write(kind, f"u32(a1) >= {size} ? {f'{a} >> {size - 1}' if is_signed else 0} : {a} >> u32(a1)")
    if name == "bfe":  # Triton's fields lie within the word.
        return _write(kind, f"u8(a2) ? {kind}(a0 << ({size} - u8(a1) - u8(a2))) >> ({size} - u8(a2)) : 0")
    if name == "shf" and flags[1] == "wrap":
        joined = "(a1 << 32 | u32(a0))"
        return _write(kind, f"{joined} << (a2 & 31) >> 32" if flags[0] == "l" else f"{joined} >> (a2 & 31)")
    return _write(kind, _INTEGER[".".join([name, *flags])].format(*values))
