"""Compile what the Triton backend launches, for a GPU that is not here, and print the findings as JSON.

A stand-in driver names the target and each launch becomes a warm-up, so the arguments go through
Triton's own binding and ``triton.compile``.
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

from gmmct_torch.backends import triton_cuda as kernels
from gmmct_torch.paper import Problem

CUOBJDUMP = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"


def inspect(compiled):
    with tempfile.TemporaryDirectory() as folder:
        cubin = Path(folder, "kernel.cubin")
        cubin.write_bytes(compiled.asm["cubin"])
        usage = subprocess.check_output([CUOBJDUMP, "--dump-resource-usage", cubin], text=True)
    shuffled = set(re.findall(r"shfl\.sync\.bfly\S*\s+(%r\d+)", compiled.asm["ptx"]))
    addends = re.findall(r"fma\.rn\.f32\s[^;]*(%r\d+);", compiled.asm["ptx"])
    return {
        **{name: int(value) for name, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)},
        "barriers": compiled.asm["ptx"].count("bar.sync"),
        "fused sums": len(shuffled.intersection(addends)),  # Each leaves its lanes with other last bits.
        "atomics": re.findall(r"(?:atom|red)\.global\S*", compiled.asm["ptx"]),
    }


def main(capability):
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
    pixels, lut, blur = torch.rand(1, 3, 9, 7), torch.rand(1, 5, 5, 5, 3), torch.rand(6)
    kernels.apply_lut(pixels.byte(), lut, None, None)
    for other in (torch.rand(2, 3, 16, 32), torch.rand(1, 5, 5, 3).permute(0, 3, 1, 2)):
        kernels.apply_lut(other.byte(), lut, None, None)
    kernels.apply_lut(pixels, lut, blur, None)
    kernels.apply_lut_backward(pixels, [True, True], pixels, lut, blur, None)
    kernels.to_rgb(kernels.to_lab(kernels.apply_field(pixels, torch.rand(1, 12, 2, 2), torch.float32, lut)), pixels)
    rows, weight = torch.rand(1, 256, 3, dtype=torch.float64), torch.ones(1, 1, 1)
    kernels.spare_shadows(kernels.rows_to_lab(rows), kernels.rows_to_rgb(rows), weight)
    kernels.transport(rows, rows, 60.0, weight)
    cells = kernels.cut_cells(torch.zeros(1, 2048, 3, dtype=torch.uint8))
    kernels.fit_cells(cells, cells, weight.flatten())
    kernels.jitter_colors(cells, torch.rand(1, 3), torch.rand(1, 6))
    kernels.median_cut(rows.long(), 2)
    kernels.lut_of_moves(torch.rand(1, 33, 33, 33, 3), kernels.count_at_nodes(rows), weight, 8)
    kernels.move_colors(rows, rows[..., 0], rows, 12, 0.35, 5.0, 16)
    kernels.Mixture(Problem(pixels, None, torch.rand(1, 64, 3), 16, 5, 0.1, 1e-4, 5), "builtin").step()
    print(json.dumps([(each.name, inspect(each)) for each in dict.fromkeys(launches)]))


if __name__ == "__main__":
    main(int(sys.argv[1]))
