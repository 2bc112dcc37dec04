"""Two strict stand-ins for CUDA devices, on a CPU build of torch. They are no GPUs, and say nothing about speed.

A tensor here reports ``cuda:N`` and holds a CPU tensor. Like CUDA, it refuses to meet a tensor of another device
or to become a NumPy array. ``counted`` tells what a call would ask of a card. ``install`` cannot be undone, so it
is called first in a process of its own.
"""

import contextlib
import ctypes
import gc
import hashlib
import math
import os
import subprocess
import tempfile
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace

import torch
from ptx import driver
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map

DEVICES = 2
aten = torch.ops.aten

_FACTORIES = (
    "empty.memory_format empty_strided zeros ones full eye eye.m arange arange.start arange.start_step linspace "
    "scalar_tensor rand randn randint randint.low randperm"
)
_TAKE_HOST_INDICES = {"index", "index_put", "index_put_", "_index_put_impl_"}
_WAIT_FOR_THEIR_RESULT = {
    "_local_scalar_dense",
    "nonzero",
    "_unique2",
    "unique_dim",
    "masked_select",
    "equal",
    "bincount",
}
_LAUNCH_NOTHING = {"empty", "empty_like", "new_empty", "empty_strided", "new_empty_strided", "_unsafe_view", "detach"}


@dataclass
class Count:
    launches: Counter = field(default_factory=Counter)
    uploads: int = 0
    pinned_uploads: int = 0  # They do not block, and so are no waits.
    uploaded_bytes: int = 0
    reads: int = 0
    read_bytes: int = 0
    moved_bytes: int = 0  # by torch's launches, if each reads its arguments and writes its results once

    @property
    def waits(self):
        """The host waits for the device at each read, and at each upload from ordinary memory."""
        return self.uploads + self.reads


_state = SimpleNamespace(
    count=Count(), current=0, runs_kernels=True, libraries=[], graph=None, made=None, waits_allowed=math.inf
)


@contextlib.contextmanager
def counted(runs_kernels=True):
    """Without ``runs_kernels``, Triton's launches are counted but not run, and their results are arbitrary."""
    _state.count, _state.runs_kernels = Count(), runs_kernels
    try:
        yield _state.count
    finally:
        _state.count, _state.runs_kernels = Count(), True


class CaptureError(RuntimeError):
    """A rule of CUDA graphs is broken."""


@dataclass
class Graph:
    """What a capture has touched, as weak references to memory."""

    own: set = field(default_factory=set)  # It lies in the graph's pool, which lives as long as the graph.
    borrowed: set = field(default_factory=set)

    def replay(self):
        gc.collect()
        if any(memory.expired() for memory in self.borrowed):
            raise CaptureError("the graph reads memory that has been freed")


@contextlib.contextmanager
def capturing():
    """As ``torch.cuda.graph``: nothing may wait, and no upload may come from memory that the host gives up."""
    _state.graph = Graph()
    try:
        with counted(runs_kernels=False) as count:
            yield _state.graph
    finally:
        _state.graph = None
    if count.waits or count.pinned_uploads:
        raise CaptureError(f"the host took part in the capture: {count}")


def capture_as_the_compiler(call):
    """``mode="reduce-overhead"`` makes a first call in the graph's pool, where only its result may stay."""
    _state.made = made = set()
    try:
        with torch.device("cuda"):  # The compiler makes it the default, too.
            call()
    finally:
        _state.made = None
    gc.collect()
    if not all(memory.expired() for memory in made):
        raise CaptureError("the first call kept memory that is no result")
    with capturing() as graph:
        call()
    graph.replay()


def _note_memory(given, results=()):
    given, results = (
        {StorageWeakRef(leaf.inner.untyped_storage()) for leaf in tree_leaves(each) if isinstance(leaf, OnDevice)}
        for each in (given, results)
    )
    if _state.made is not None:
        _state.made |= results - given
    if _state.graph is not None:
        _state.graph.borrowed |= given - _state.graph.own
        _state.graph.own |= results - given


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, inner, device):
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset(), "dtype": inner.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, inner.shape, device=device, **layout)
        tensor.inner = inner
        return tensor

    def __repr__(self):
        return f"{self.inner} on {self.device}"

    def __reduce_ex__(self, protocol):
        return _rebuilt, (self.inner, self.device, self.requires_grad)

    def __deepcopy__(self, memo):
        return self.detach().clone().requires_grad_(self.requires_grad)

    def numpy(self, force=False):
        if force:
            return self.detach().cpu().numpy()
        raise TypeError(f"can't convert {self.device} device type tensor to numpy. Use Tensor.cpu() first.")

    def tolist(self):
        return self.detach().cpu().tolist()

    def data_ptr(self):
        return self.inner.data_ptr()

    def new_tensor(self, data, dtype=None, device=None):
        return torch.tensor(data, dtype=dtype or self.dtype, device=device or self.device)

    def __getitem__(self, index):
        return super().__getitem__(_with_host_tensors(index))

    def __setitem__(self, index, value):
        value = value if torch.is_tensor(value) else torch.tensor(value, dtype=self.dtype, device="cpu")
        super().__setitem__(_with_host_tensors(index), value)

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


def _rebuilt(inner, device, requires_grad):
    return OnDevice(inner, device).requires_grad_(requires_grad)


def _with_host_tensors(index):
    """Torch would build a list of indices on the device, below the level at which this file can step in."""
    if isinstance(index, tuple):
        return tuple(map(_with_host_tensors, index))
    return torch.tensor(index, dtype=torch.int64, device="cpu") if isinstance(index, list) else index


def _indexed(device):
    device = torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
    if device.type != "cuda":
        return device
    if (device.index or 0) >= DEVICES:
        raise RuntimeError("CUDA error: invalid device ordinal")
    return torch.device("cuda", _state.current if device.index is None else device.index)


def _note_copy(source, target_device, is_blocking=True):
    count = _state.count
    if target_device.type == "cuda" and getattr(source, "is_pinned_here", False) and not is_blocking:
        count.pinned_uploads += 1
    elif source.is_cpu and target_device.type == "cuda" and source.numel():
        count.uploads += 1
        count.uploaded_bytes += source.numel() * source.element_size()
    elif source.is_cuda and target_device.type == "cpu":
        count.reads += 1
        count.read_bytes += source.numel() * source.element_size()
    elif target_device.type == "cuda":
        count.launches["copy"] += 1


def _device_of_result(name, args, kwargs):
    """It raises what CUDA raises if the arguments lie on several devices."""
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if torch.is_tensor(leaf)]
    if name == "copy_":
        if args[1].ndim or args[1].is_cuda:
            _note_copy(args[1], args[0].device)
        else:
            _state.count.launches["fill"] += 1
        return args[0].device
    if kwargs.get("device") is not None or name == "_to_copy":
        device = _indexed(kwargs.get("device") or args[0].device)
        if name == "_to_copy":
            _note_copy(args[0], device, not kwargs.get("non_blocking"))
        return device

    if name in _TAKE_HOST_INDICES and args[0].is_cuda:
        for index in (index for index in args[1] if index is not None):
            _state.count.reads += index.is_cuda and index.dtype == torch.bool
            if index.is_cpu:
                _note_copy(index, args[0].device)
                tensors = [tensor for tensor in tensors if tensor is not index]
    is_written = name.endswith("_") and tensors[0].is_cpu
    devices = {tensor.device for tensor in tensors if tensor.is_cuda or tensor.ndim or is_written}
    if len(devices) > 1:
        found = " and ".join(sorted(map(str, devices)))
        raise RuntimeError(f"Expected all tensors to be on the same device, but found {found} in {name}")
    return devices.pop()


def _bytes_of(tensor):
    """An expanded dimension holds its values only once."""
    sizes = [size for size, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride]
    return math.prod(sizes) * tensor.element_size()


def _run(function, args, kwargs):
    torch.cuda._lazy_init()  # It refuses in a forked process.
    name = function.overloadpacket.__name__
    if name == "_has_compatible_shallow_copy_type":
        return False
    if name not in ("_to_copy", "copy_") and torch._C._dispatch_has_kernel_for_dispatch_key(
        function.name(), "CompositeImplicitAutograd"
    ):
        return function._op_dk(torch._C.DispatchKey.CompositeImplicitAutograd, *args, **kwargs)  # in inference mode
    if function.namespace == "gmmct":  # Its own launches are what counts.
        return function._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args, **kwargs)
    device = _device_of_result(name, args, kwargs)
    if name in _WAIT_FOR_THEIR_RESULT:
        _state.count.reads += 1
    elif not (function.is_view or name in _LAUNCH_NOTHING or name in ("_to_copy", "copy_")):
        _state.count.launches[name] += 1

    inner_args, inner_kwargs = tree_map(lambda leaf: leaf.inner if isinstance(leaf, OnDevice) else leaf, (args, kwargs))
    if inner_kwargs.get("device") is not None and device.type == "cuda":
        inner_kwargs["device"] = torch.device("cpu")
    result = function(*inner_args, **inner_kwargs)
    if device.type != "cuda":
        return args[0] if name == "copy_" else result
    if not (function.is_view or name in _LAUNCH_NOTHING):
        read = () if name.startswith("new_") or name.endswith("_like") else inner_args[name == "copy_" :]
        _state.count.moved_bytes += sum(map(_bytes_of, filter(torch.is_tensor, tree_leaves((read, result)))))
    # A view of a normal tensor stays normal in inference mode, and a view of an inference tensor never is.
    with torch.inference_mode(args[0].is_inference()) if function.is_view else contextlib.nullcontext():
        result = tree_map(lambda leaf: OnDevice(leaf, device) if torch.is_tensor(leaf) else leaf, result)
    _note_memory((args, kwargs), result)
    return return_and_correct_aliasing(function, args, kwargs, result) if function._schema.is_mutable else result


def _load_hooks():
    source, root = Path(__file__).with_name("hooks.cpp"), Path(torch.__file__).parent
    key = hashlib.sha256(source.read_bytes() + torch.__version__.encode()).hexdigest()[:12]
    library = Path(__file__).parent / "__pycache__" / f"hooks-{key}.so"
    if not library.exists():
        library.parent.mkdir(exist_ok=True)
        abi = f"-D_GLIBCXX_USE_CXX11_ABI={int(torch.compiled_with_cxx11_abi())}"
        links = [f"-L{root / 'lib'}", f"-Wl,-rpath,{root / 'lib'}", "-lc10", "-ltorch_cpu"]
        with tempfile.TemporaryDirectory(dir=library.parent) as folder:
            draft = Path(folder, library.name)
            flags = ["-std=c++20", "-shared", "-fPIC", abi, f"-I{root / 'include'}"]
            subprocess.run([os.environ.get("CXX", "c++"), *flags, source, *links, "-o", draft], check=True)
            draft.replace(library)
    _state.libraries.append(ctypes.CDLL(str(library)))


def _register_factories():
    library = torch.library.Library("aten", "IMPL")
    for name in [*_FACTORIES.split(), "_to_copy"]:
        packet, _, overload = name.partition(".")
        function = getattr(getattr(aten, packet), overload or "default")
        library.impl(function, lambda *args, function=function, **kwargs: _run(function, args, kwargs), "CUDA")
    _state.libraries.append(library)

    def from_data(make):
        def wrapped(data, *args, device=None, **kwargs):
            if device is None or _indexed(device).type != "cuda":
                return make(data, *args, device=device, **kwargs)
            return (
                make(data, *args, **kwargs) if torch.is_tensor(data) else make(data, *args, device="cpu", **kwargs)
            ).to(device)

        return wrapped

    torch.tensor, torch.as_tensor = from_data(torch.tensor), from_data(torch.as_tensor)


def _replace_queries():
    @contextlib.contextmanager
    def device(chosen):
        before = _state.current
        _state.current = before if chosen == -1 else _indexed(chosen).index
        try:
            yield
        finally:
            _state.current = before

    def lazy_init():
        if os.getpid() != parent:
            raise RuntimeError("Cannot re-initialize CUDA in forked subprocess")

    def set_sync_debug_mode(mode):
        """A card raises at the wait itself, and the stand-in when the mode ends."""
        before, _state.waits_allowed = _state.waits_allowed, _state.count.waits if mode == "error" else math.inf
        if _state.count.waits > before:
            raise RuntimeError("called a synchronizing CUDA operation")

    parent, card = os.getpid(), SimpleNamespace(name="a stand-in", major=9, minor=0, total_memory=1 << 33)
    replacements = {
        "is_available": lambda: True,
        "device_count": lambda: DEVICES,
        "current_device": lambda: _state.current,
        "device": device,
        "_lazy_init": lazy_init,
        "synchronize": lambda device=None: None,
        "set_sync_debug_mode": set_sync_debug_mode,
        "is_current_stream_capturing": lambda: _state.graph is not None,
        "is_bf16_supported": lambda *args, **kwargs: True,
        "current_stream": lambda device=None: SimpleNamespace(cuda_stream=0),
        "get_device_properties": lambda device=None: card,
        "get_device_name": lambda device=None: card.name,
    }
    vars(torch.cuda).update(replacements)

    def pin_memory(tensor):
        pinned = tensor.clone()
        pinned.is_pinned_here = True
        return pinned

    torch.Tensor.pin_memory = pin_memory


def _hand_inner_tensors_to_triton():
    from triton import JITFunction

    execute = JITFunction.run

    def run(kernel, *args, **kwargs):
        for tensor in filter(torch.is_tensor, tree_leaves((args, kwargs))):
            if tensor.device != torch.device("cuda", _state.current):
                raise ValueError(
                    f"Pointer argument on {tensor.device} cannot be accessed from Triton on cuda:{_state.current}"
                )
        _state.count.launches[f"triton {kernel.fn.__name__}"] += 1
        _note_memory(args)
        args = [arg.inner if isinstance(arg, OnDevice) else arg for arg in args]
        if _state.runs_kernels:
            return execute(kernel, *args, **kwargs)
        return _leave_valid_results(kernel.fn.__name__, dict(zip(kernel.arg_names, args, strict=False)))

    JITFunction.run = run


def _leave_valid_results(name, arguments):
    """Finite colors, and indices that are in range."""
    if name == "cut_keys":
        arguments["keys"].copy_(arguments["order"])
    elif name == "begin":
        arguments["state"].zero_()
    elif name == "search_kernel":
        arguments["positions"].zero_()
    elif "out" in arguments:
        arguments["out"].copy_(torch.rand(arguments["out"].shape))


def install():
    driver.install()
    _load_hooks()
    _register_factories()
    _replace_queries()
    _hand_inner_tensors_to_triton()
    torch.autograd.set_multithreading_enabled(False)
    torch.__future__.set_overwrite_module_params_on_conversion(True)  # A parameter cannot change its class in place.
