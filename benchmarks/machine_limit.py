"""What this CPU can do at best, on all of torch's threads: vector exponentials and memory traffic."""

import numpy as np
import torch

from gmmct_torch.backends.numba_cpu.memory import aligned, load, store
from gmmct_torch.backends.numba_cpu.runtime import kernel, parallel_map
from gmmct_torch.backends.numba_cpu.simd import LANES, Floats, exp2

from .timing import side_by_side

_VALUES, _PASSES = 2048, 50_000


@kernel
def _exponentiate(values: Floats, results: Floats, passes: int) -> None:
    for shift in range(passes):
        for i in range(0, _VALUES, LANES):
            store(results, i, exp2(load(values, i + LANES * (shift & 1))))


def exponentials_per_second() -> float:
    """The kernel's own ``exp2`` with nothing else to do, on data in the first cache."""
    jobs = [[aligned(-np.ones(2 * _VALUES, np.float32)) for _ in range(2)] for _ in range(torch.get_num_threads())]
    seconds = side_by_side({"": lambda: parallel_map(lambda job: _exponentiate(*job, _PASSES), jobs)}, 9)[""]
    return len(jobs) * _VALUES * _PASSES / seconds


def bytes_per_second() -> float:
    """Bytes read plus bytes written in a copy that no cache holds."""
    memory = np.ones((torch.get_num_threads(), 2, (1 << 27) // torch.get_num_threads()), np.float32)
    seconds = side_by_side({"": lambda: parallel_map(lambda job: np.copyto(job[0], job[1]), list(memory))}, 9)[""]
    return memory.nbytes / seconds
