"""A decoded program, and its way into ``machine.cpp``. Each distinct statement becomes one function of 32 lanes."""

import ctypes
import enum
import functools
import hashlib
import os
import subprocess
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .arithmetic import HELPERS

COMPILER = os.environ.get("CXX", "c++")

FAULTS = "out of bounds", "misaligned", "unwritten read", "undefined use", "race", "divergent barrier"
"""What the machine counts for each operation, after how often it ran."""

_BUILD = Path(__file__).parent / "__pycache__"
_FLAGS = "-std=c++20 -O2 -ftree-vectorize -march=native -ffp-contract=off -fwrapv -fno-math-errno -fno-trapping-math"
_GIVEN_REGISTERS = "thread", "block x", "block y", "block z"
_MOST_OPERANDS = 16

Kind = enum.IntEnum(
    "Kind", "ARITHMETIC SELECT LOAD STORE ATOMIC SHUFFLE REDUCE WARP_BARRIER BARRIER BRANCH EXIT", start=0
)


class Parameter(NamedTuple):
    place: int


@dataclass
class Operation:
    """An input is a register's name, the bits of a constant, or a ``Parameter``."""

    kind: Kind
    outputs: list = field(default_factory=list)
    inputs: list = field(default_factory=list)
    statement: str | None = None
    is_shared: bool = False
    width: int = 0  # in bytes, of each value that is loaded or stored
    mode: int = 0
    offset: int = 0
    target: str | None = None
    guard: str | None = None
    is_negated: bool = False
    text: str = ""
    opcode: str | None = None  # Of the operations of one instruction, only the first has it.

    @property
    def function(self):
        return self.statement, len(self.outputs), len(self.inputs)


class Buffer(NamedTuple):
    """The memory behind a pointer argument."""

    address: int
    size: int
    element_size: int
    shadow: int  # Arguments that share their memory share this number.
    first: int  # where in that memory it begins, in elements
    atomics: int  # the address of a counter for each line of 128 bytes, or 0


class Program:
    def __init__(self, operations, labels):
        self.operations = operations
        used = [each for operation in operations for each in (*operation.outputs, *operation.inputs, operation.guard)]
        self._constants = list(dict.fromkeys(each for each in used if isinstance(each, int | Parameter)))
        registers = {
            name: place for place, name in enumerate(dict.fromkeys([*_GIVEN_REGISTERS, *self._constants, *used]))
        }
        self._registers = len(registers)

        functions = _functions_for({operation.function for operation in operations if operation.statement})
        joins = {labels[operation.target] for operation in operations if operation.target}
        rows = []
        for place, each in enumerate(operations):  # as ``struct Operation`` has it
            operands = [registers[operand] for operand in each.outputs + each.inputs]
            guard = registers[each.guard] if each.guard else -1
            offset = labels[each.target] if each.target else each.offset
            head = functions.get(each.function, 0), each.kind, guard, each.is_negated, *each.function[1:]
            tail = each.is_shared, each.width, each.mode, offset, place in joins
            rows.append([*head, *tail, *operands, *[0] * (_MOST_OPERANDS - len(operands))])
        self._code = np.array(rows, np.int64)

    def run(self, parameters, buffers, grid, warps, shared_bytes, seed, poison):
        """``(operations, 1 + faults)``. With a ``poison``, it looks for races and for reads of that byte."""
        constants = [
            parameters[each.place] if isinstance(each, Parameter) else each % 2**64 for each in self._constants
        ]
        values, table = np.array([0] * len(_GIVEN_REGISTERS) + constants, np.uint64), np.array(buffers, np.int64)
        counts = np.zeros((len(self.operations), 1 + len(FAULTS)), np.int64)
        arrays = [array.ctypes.data for array in (self._code, counts, values, table)]
        sizes = self._registers, len(values), len(buffers), *grid, warps, shared_bytes
        words = [*arrays, *sizes, seed, -1 if poison is None else poison]  # as ``struct Launch`` has it
        _machine().launch((ctypes.c_int64 * len(words))(*words))
        return counts


_functions = {}


def _functions_for(wanted):
    """The address of the function for each statement, compiling those that are new to this process."""
    if new := sorted(wanted - _functions.keys()):
        library = _compiled(HELPERS + "".join(_source_of(number, *each) for number, each in enumerate(new)))
        for number, each in enumerate(new):
            _functions[each] = ctypes.cast(library[f"function_{number}"], ctypes.c_void_p).value
    return _functions


def _source_of(number, statement, outputs, inputs):
    rows = "".join(f"u64* row{place} = registers[operands[{place}]]; " for place in range(outputs + inputs))
    lane = "".join(f"u64 a{place} = row{outputs + place}[lane]; " for place in range(inputs))
    lane += "".join(f"u64 d{place}; " for place in range(outputs)) + f"{statement}; "
    lane += "".join(f"row{place}[lane] = d{place}; " for place in range(outputs))
    return f"""
extern "C" void function_{number}(u64 (*registers)[32], const s64* operands, u32 lanes) {{
  {rows}
  if (lanes == ~0u) {{
    #pragma GCC ivdep
    for (int lane = 0; lane < 32; lane++) {{ {lane} }}
  }} else for (; lanes; lanes &= lanes - 1) {{ int lane = __builtin_ctz(lanes); {lane} }}
}}"""


@functools.cache
def _machine():
    return _compiled(Path(__file__).with_name("machine.cpp").read_text())


def _compiled(source):
    path = _BUILD / f"{hashlib.sha256(source.encode()).hexdigest()[:16]}.so"
    if not path.exists():
        _BUILD.mkdir(exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        command = [COMPILER, *_FLAGS.split(), "-shared", "-fPIC", "-xc++", "-", "-o", draft]
        subprocess.run(command, input=source, text=True, check=True)
        draft.replace(path)
    return ctypes.CDLL(str(path))
