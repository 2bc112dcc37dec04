"""FAISS as a search engine, on the tensors' own memory.

``faiss.contrib.torch_utils`` is not used: importing it patches FAISS for the whole program.
"""

import functools
import hashlib
import importlib
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...files import atomic

_PATIENCE = 60  # seconds
SCRATCH_BYTES = 128 << 20
"""FAISS would set aside up to 1.5 GiB on each GPU."""

_PROBE = """
import sys, faiss, numpy
resources = faiss.StandardGpuResources()
resources.noTempMemory()
points = numpy.eye(64, 3, dtype="float32")
faiss.knn_gpu(resources, points, points, 24, device=int(sys.argv[1]))
"""


class NotInstalledError(Exception):
    """No FAISS for this device is installed, which is no fault."""


def load_engine(device: torch.device) -> Callable[[Tensor, Tensor, int], Tensor]:
    if device.type not in ("cpu", "cuda"):
        raise NotInstalledError(f"FAISS does not run on {device.type}")
    try:
        faiss = importlib.import_module("faiss")
    except ModuleNotFoundError as error:
        if error.name != "faiss":
            raise
        raise NotInstalledError("FAISS is not installed") from None
    if device.type == "cpu":
        return functools.partial(_search_on_cpu, faiss)
    if not hasattr(faiss, "StandardGpuResources"):
        raise NotInstalledError("the installed FAISS is faiss-cpu")
    build = f"{faiss.__file__} {faiss.__version__} {torch.version.cuda} {torch.cuda.get_device_name(device)}"
    probe_in_child(device.index, build)
    return GpuEngine(faiss, device)


def _search_on_cpu(faiss: Any, queries: Tensor, palette: Tensor, count: int) -> Tensor:
    # In a palette's own order the colors come ever nearer to a query, and FAISS takes each into its heap of the best.
    # Shuffled, few get in, which saves a third of the time.
    order = np.random.default_rng(0).permutation(len(palette))
    # Following torch's count also keeps a forked DataLoader worker out of its parent's OpenMP pool.
    threads = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(torch.get_num_threads())
    try:
        _, found = faiss.knn(queries.contiguous().numpy(), palette.numpy()[order], count)
    finally:
        faiss.omp_set_num_threads(threads)
    return torch.from_numpy(order[found])


def probe_in_child(index: int, build: str) -> None:
    """Try FAISS on a card in another process, since it aborts where it has no code for the card.

    The outcome, good or bad, is remembered on disk under the name ``build``.
    """
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "gmmct-torch"
    record = cache / f"faiss-trial-{hashlib.sha256(build.encode()).hexdigest()[:16]}"
    try:
        failure = record.read_text(errors="replace")
    except OSError:
        failure = _probe(index)
        with suppress(OSError):
            cache.mkdir(parents=True, exist_ok=True)
            atomic.write(record, failure.encode())
    if failure:
        raise RuntimeError(f"a trial search failed: {failure}; delete {record} to try again")


def _probe(index: int) -> str:
    """What went wrong, if anything."""
    logging.getLogger("gmmct_torch").warning(
        f"trying FAISS on cuda:{index}, once; on a card that is newer than FAISS this takes up to {_PATIENCE} s"
    )
    try:
        child = subprocess.run(
            [sys.executable, "-c", _PROBE, str(index)], capture_output=True, text=True, timeout=_PATIENCE
        )
    except subprocess.TimeoutExpired:
        return f"it gave no answer in {_PATIENCE} s"
    return (child.stderr.strip().splitlines() or [f"exit status {child.returncode}"])[-1] if child.returncode else ""


class GpuEngine:
    """Brute-force search on one GPU, ordered on torch's current stream."""

    def __init__(self, faiss: Any, device: torch.device) -> None:
        self._faiss, self._device = faiss, device
        self._lock = threading.Lock()  # FAISS's resources serve one thread at a time.
        self._resources = faiss.StandardGpuResources()
        self._resources.setTempMemory(SCRATCH_BYTES)
        self._resources.setPinnedMemory(0)

    def __call__(self, queries: Tensor, palette: Tensor, count: int) -> Tensor:
        faiss = self._faiss
        queries, palette = queries.contiguous(), palette.contiguous()
        distances = queries.new_empty(len(queries), count)
        indices = queries.new_empty(len(queries), count, dtype=torch.int64)

        job = faiss.GpuDistanceParams()
        job.metric, job.k, job.dims, job.device, job.use_cuvs = faiss.METRIC_L2, count, 3, self._device.index, False
        job.vectors, job.numVectors = faiss.cast_integer_to_float_ptr(palette.data_ptr()), len(palette)
        job.queries, job.numQueries = faiss.cast_integer_to_float_ptr(queries.data_ptr()), len(queries)
        job.vectorType = job.queryType = faiss.DistanceDataType_F32
        job.vectorsRowMajor = job.queriesRowMajor = True
        job.outDistances = faiss.cast_integer_to_float_ptr(distances.data_ptr())
        job.outIndices = faiss.cast_integer_to_idx_t_ptr(indices.data_ptr())
        job.outIndicesType = faiss.IndicesDataType_I64

        with self._lock, torch.cuda.device(self._device):
            stream = torch.cuda.current_stream(self._device).cuda_stream
            self._resources.setDefaultStream(self._device.index, faiss.cast_integer_to_cudastream_t(stream))
            faiss.bfKnn(self._resources, job)
        return indices
