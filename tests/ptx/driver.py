"""A Triton driver whose device is the machine. After ``install``, ``backend="triton"`` takes CPU tensors.

A launch with a fault raises ``KernelFault``. Stray accesses and divergent barriers always count; races and reads of
unwritten memory, which take longer to find, count within ``strictly``.
"""

import contextlib
import functools
import importlib.util
import re
import shutil
import struct
from collections import Counter
from dataclasses import dataclass
from types import SimpleNamespace
from unittest import mock

import numpy as np
import torch

from . import decoder, machine

IS_AVAILABLE = bool(importlib.util.find_spec("triton") and shutil.which(machine.COMPILER))

_FORMATS = {"i1": "b", "u1": "B", "i32": "i", "u32": "I", "i64": "q", "u64": "Q", "fp32": "f", "fp64": "d"}
_POISON = 0xA5
_settings = SimpleNamespace(seed=0, poison=None, edit=None, records=None)


class KernelFault(BaseException):
    """It is no ``Exception``, so that the fallback to the torch backend cannot swallow it."""


@dataclass
class Record:
    """What one launch did."""

    kernel: str
    instructions: Counter  # of whole warps, by opcode
    atomics: np.ndarray  # for each line of 128 bytes


def install():
    import triton
    from triton.backends.compiler import GPUTarget

    from gmmct_torch import backends

    utils = SimpleNamespace(
        get_device_properties=lambda device: {"max_shared_mem": 101376},
        load_binary=lambda *_: (object(), None, 0, 0, 1024),
    )
    triton.runtime.driver.set_active(
        SimpleNamespace(
            get_current_target=lambda: GPUTarget("cuda", 89, 32),
            get_current_device=lambda: 0,
            get_current_stream=lambda device: 0,
            launcher_cls=lambda source, metadata: None,
            utils=utils,
        )
    )
    triton.compiler.CompiledKernel.run = property(lambda compiled: functools.partial(_launch, compiled))
    backends._runs_triton_on_the_cpu = lambda: True


@contextlib.contextmanager
def strictly(seed=1):
    """Blocks and warps run in the order of ``seed``, and ``torch.empty`` is filled with poison."""

    def poisoning(make):
        def poisoned(*args, **kwargs):
            tensor = make(*args, **kwargs)
            tensor.untyped_storage().fill_(_POISON)
            return tensor

        return poisoned

    with contextlib.ExitStack() as stack:
        for owner, name in ((torch, "empty"), (torch, "empty_like"), (torch.Tensor, "new_empty")):
            stack.enter_context(mock.patch.object(owner, name, poisoning(getattr(owner, name))))
        stack.enter_context(mock.patch.multiple(_settings, seed=seed, poison=_POISON))
        yield


def editing(kernel, pattern, replacement):
    """Plant a fault in a kernel's PTX."""
    return mock.patch.object(_settings, "edit", (kernel, pattern, replacement))


@contextlib.contextmanager
def recording():
    with mock.patch.object(_settings, "records", []) as records:
        yield records


@functools.cache
def _program_of(compiled, edit):
    text = compiled.asm["ptx"]
    if edit is not None:
        text, changes = re.subn(*edit[1:], text)
        assert changes, "the edit found nothing to change"
    return decoder.decode(text)


def _flat(kinds, values):
    for kind, value in zip(kinds, values, strict=True):
        if isinstance(kind, tuple):
            yield from _flat(kind, value)
        elif kind != "constexpr":
            yield kind, value


def _launch(compiled, x, y, z, *given):
    assert x < 2**31 and max(y, z) < 2**16, "CUDA takes no such grid"
    edit = _settings.edit if _settings.edit and _settings.edit[0] == compiled.name else None
    program, parameters, buffers, shadows, atomics = _program_of(compiled, edit), [], [], {}, []
    for kind, value in _flat(compiled.src.signature.values(), given[6:]):  # The first six are the stream and hooks.
        if not kind.startswith("*"):
            parameters.append(int.from_bytes(struct.pack(_FORMATS[kind], value), "little"))
            continue
        # Each pointer gets addresses of its own, so that straying into another tensor shows.
        elements = value.numel() and 1 + sum(
            (n - 1) * step for n, step in zip(value.shape, value.stride(), strict=True)
        )
        size, shadow = (
            elements * value.element_size(),
            shadows.setdefault(value.untyped_storage().data_ptr(), len(buffers)),
        )
        atomics.append(np.zeros(size // 128 + 1, np.uint32))
        place = shadow, value.storage_offset(), atomics[-1].ctypes.data
        buffers.append(machine.Buffer(value.data_ptr(), size, value.element_size(), *place))
        parameters.append(len(buffers) << 40 | value.data_ptr() & 511)

    shape = (x, y, z), compiled.metadata.num_warps, compiled.metadata.shared
    counts = program.run([*parameters, 0, 0], buffers, *shape, _settings.seed, _settings.poison)  # with no scratch
    found = zip(*counts[:, 1:].nonzero(), strict=True)
    if faults := [f"{machine.FAULTS[fault]} at {program.operations[place].text}" for place, fault in found]:
        raise KernelFault(f"{compiled.name}: " + "; ".join(faults))
    if _settings.records is not None:
        instructions = Counter()
        for operation, runs in zip(program.operations, counts[:, 0].tolist(), strict=True):
            if operation.opcode and runs:
                instructions[operation.opcode] += runs
        _settings.records.append(Record(compiled.name, instructions, np.concatenate(atomics)))
