"""Turn the PTX that Triton writes into a ``Program``. An unknown instruction is an error, never a guess."""

import re

from .arithmetic import bits_of, statement_of
from .machine import Kind, Operation, Parameter, Program

_SPECIAL = {"%tid.x": "thread", "%ctaid.x": "block x", "%ctaid.y": "block y", "%ctaid.z": "block z", "global_smem": 0}
_ATOMICS = {"add.u64": 0, "add.u32": 0, "max.s32": 1}
_REDUCTIONS = {"add.s32": 0, "add.u32": 0, "min.s32": 1, "max.s32": 2, "min.u32": 3, "max.u32": 4, "or.b32": 5}
_SHUFFLES = {"bfly": 0, "idx": 1, "up": 2}

_KERNEL = re.compile(r"\.entry \w+\((.*?)\)[^{]*\{(.*?)\n\}\s*\n\s*(?:\.file|\.section|$)", re.DOTALL)
_INSTRUCTION = re.compile(r"(?:@(!?)(\S+)\s+)?([\w.:]+)\s*(.*)")


def decode(text):
    head, body = _KERNEL.search(re.sub(r"//.*", "", text)).groups()
    names = re.findall(r"\w+_param_\d+", head)
    operations, labels = [], {}
    for line in re.split(r"[;\n]", body):
        line = re.sub(r"^[{}\s]+", "", line).strip()
        if line.endswith(":"):
            labels[line[:-1]] = len(operations)
        elif line and not line.startswith((".loc", ".reg", ".pragma")):
            negated, guard, opcode, rest = _INSTRUCTION.fullmatch(line).groups()
            operands = [part.strip() for part in re.findall(r"\s*(\{[^}]*\}|[^,]+)", rest) if part.strip()]
            for place, operation in enumerate(_operations(opcode, operands, names)):
                operation.guard, operation.is_negated, operation.text = guard, bool(negated), line
                operation.opcode = None if place else opcode
                operations.append(operation)
    return Program(operations, labels)


def _operations(opcode, operands, parameters):
    """What one instruction does. All but ``ldmatrix`` are a single operation."""
    parts = opcode.split(".")
    name, kind = parts[0], parts[-1]
    if opcode.startswith("ld.param"):
        parameter = Parameter(parameters.index(operands[1].strip("[]")))
        return [Operation(Kind.ARITHMETIC, operands[:1], [parameter], f"d0 = u{bits_of(kind)}(a0)")]
    if name == "red":
        return [_access(parts, ["discarded", *operands])]
    if name in ("ld", "st", "atom"):
        return [_access(parts, operands)]
    if name == "ldmatrix":
        return list(_matrix_loads(_vector(operands[0]), *_address(operands[1]), "trans" in parts))
    if name == "shfl":
        assert _operand(operands[4]) % 2**32 == 2**32 - 1, "all lanes take part"
        return [Operation(Kind.SHUFFLE, operands[:1], list(map(_operand, operands[1:4])), mode=_SHUFFLES[parts[2]])]
    if name == "redux":
        return [Operation(Kind.REDUCE, operands[:1], [_operand(operands[1])], mode=_REDUCTIONS[".".join(parts[2:])])]
    if name == "bar":
        assert (opcode, operands) in (("bar.sync", ["0"]), ("bar.warp.sync", ["-1"])), opcode
        return [Operation(Kind.WARP_BARRIER if "warp" in parts else Kind.BARRIER)]
    if name == "bra":
        return [Operation(Kind.BRANCH, target=operands[0])]
    if name == "ret":
        return [Operation(Kind.EXIT)]
    if name == "mov" and "{" in operands[0] + operands[1]:
        return [_repacking(_vector(operands[0]), _vector(operands[1]), bits_of(kind))]
    inputs = list(map(_operand, operands[1:]))
    return [Operation(Kind.SELECT if name == "selp" else Kind.ARITHMETIC, operands[:1], inputs, statement_of(opcode))]


def _access(parts, operands):
    name, kind, is_shared = parts[0], parts[-1], any(part.startswith("shared") for part in parts)
    assert is_shared or "global" in parts, parts
    base, offset = _address(operands[0 if name == "st" else 1])
    where = {"is_shared": is_shared, "width": bits_of(kind) // 8, "offset": offset}
    if name == "ld":
        return Operation(Kind.LOAD, _vector(operands[0]), [base], mode=int(kind[0] == "s"), **where)
    if name == "st":
        return Operation(Kind.STORE, [], [base, *_vector(operands[1])], **where)
    mode = _ATOMICS[".".join(parts[-2:])]
    return Operation(Kind.ATOMIC, _vector(operands[0]), [base, *_vector(operands[2])], mode=mode, **where)


def _repacking(outputs, inputs, bits):
    """A ``mov`` that splits one register into several, or joins several."""
    size = bits // max(len(outputs), len(inputs))
    if len(outputs) > 1:
        statement = "; ".join(f"d{place} = u{size}(a0 >> {place * size})" for place in range(len(outputs)))
    else:
        statement = "d0 = " + " | ".join(f"u64(u{size}(a{place})) << {place * size}" for place in range(len(inputs)))
    return Operation(Kind.ARITHMETIC, outputs, inputs, statement)


def _matrix_loads(outputs, address, offset, is_transposed):
    """``ldmatrix``: lane ``8 i + r`` names row ``r`` of matrix ``i``, and each lane gets two of its elements."""
    pair, single = "(a0 % 4 * 2 + a1 % 2)", "(a0 % 32 / 4)"
    row, column = (pair, single) if is_transposed else (single, pair)
    yield Operation(Kind.ARITHMETIC, ["rows"], [address], "d0 = a0")
    for matrix, output in enumerate(outputs):
        for half in (0, 1):
            place = f"d0 = (a1 & ~7) + {row}; d1 = {column}"
            yield Operation(Kind.ARITHMETIC, ["lane", "column"], ["thread", 8 * matrix + half], place)
            yield Operation(Kind.SHUFFLE, ["row"], ["rows", "lane", 31], mode=_SHUFFLES["idx"])
            yield Operation(Kind.ARITHMETIC, ["row"], ["row", "column"], "d0 = a0 + 2 * a1")
            yield Operation(Kind.LOAD, [f"half {half}"], ["row"], is_shared=True, width=2, offset=offset)
        yield Operation(Kind.ARITHMETIC, [output], ["half 0", "half 1"], "d0 = a0 | a1 << 16")


def _operand(text):
    """A register's name, or the bits of a constant."""
    if re.fullmatch(r"0[fd][0-9A-Fa-f]{8,16}", text):
        return int(text[2:], 16)
    if re.fullmatch(r"-?(0x[0-9A-Fa-f]+|\d+)U?", text):
        return int(text.rstrip("U"), 0)
    assert text in _SPECIAL or re.fullmatch(r"%?\w+", text), text
    return _SPECIAL.get(text, text)


def _vector(text):
    return [_operand(part.strip()) for part in text.strip("{}").split(",")]


def _address(text):
    base, _, offset = text.strip("[] ").replace(" ", "").partition("+")
    return _operand(base), int(offset or "0", 0)
