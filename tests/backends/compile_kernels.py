"""Compile what the Triton backend launches, for a GPU that is not here, and print the findings as JSON.

A stand-in driver names the target and each launch becomes a warm-up, so the arguments go through
Triton's own binding and ``triton.compile``. This must run without the interpreter.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import torch
import triton
from triton.backends.compiler import GPUTarget

from gmmct_torch.backends.interface import Problem
from gmmct_torch.backends.triton_cuda import TritonBackend

CUOBJDUMP = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"


def inspect(compiled):
    with tempfile.TemporaryDirectory() as folder:
        cubin = Path(folder, "kernel.cubin")
        cubin.write_bytes(compiled.asm["cubin"])
        usage = subprocess.check_output([CUOBJDUMP, "--dump-resource-usage", cubin], text=True)
    return {
        **{name: int(value) for name, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)},
        "offset_types": sorted(set(re.findall(r"tt\.addptr.*, \S*?(i\d+)>? loc", compiled.asm["ttir"]))),
        "narrow_products": len(re.findall(r"arith\.muli.*i32>? loc", compiled.asm["ttir"])),
        "atomics": re.findall(r"(?:atom|red)\.global\S*", compiled.asm["ptx"]),
        "layout_changes": compiled.asm["ttgir"].count("convert_layout"),
    }


def main(capability, kernel_size):
    triton.runtime.driver.set_active(
        SimpleNamespace(
            get_current_target=lambda: GPUTarget("cuda", capability, 32),
            get_current_device=lambda: 0,
            get_current_stream=lambda device: 0,
        )
    )
    launches, run = [], triton.JITFunction.run

    def warm_up(kernel, *args, warmup, **kwargs):
        launches.append(run(kernel, *args, warmup=True, **kwargs))

    triton.JITFunction.run = warm_up
    backend, pixels = TritonBackend(), torch.rand(1, 3, 9, 7)
    for dtype in (torch.uint8, torch.uint16, torch.bfloat16):
        backend.apply_table(pixels.to(dtype), torch.rand(1, 5, 5, 5, 3), None, None)
    backend.to_rgb(backend.to_lab(backend.apply_affine(pixels, torch.rand(1, 12, 2, 2), torch.float32)), pixels)
    backend.apply_affine(pixels, torch.rand(1, 12, 2, 2), torch.float32, torch.rand(1, 5, 5, 5, 3))
    rows, weight = torch.rand(1, 256, 3, dtype=torch.float64), torch.ones(1, 1, 1)
    backend.spare_shadows(backend.rows_to_lab(rows), backend.rows_to_rgb(rows), weight)
    for rho in (weight, None)[: 2 if capability == 90 else 1]:
        backend.transport(rows, rows, 60.0, rho)
    backend.median_cut(rows.long(), 2)
    for mass in (None, pixels[:, :1])[: 2 if capability == 90 else 1]:
        mixture = backend.start(Problem(pixels, mass, torch.rand(1, 64, 3), 16, 5, 0.1, 1e-4, kernel_size))
        before = len(launches)
        mixture.step()
    kernels = [(each.name, inspect(each)) for each in dict.fromkeys(launches)]
    findings = {"kernels": kernels, "launches": len(launches) - before}
    print(json.dumps(findings))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
