"""Where and how a call runs: the device, and the torch settings that must not leak into it."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeAlias, TypeVar

import torch
from torch import Tensor

from . import context, limits, torch_internals, tracing

Device: TypeAlias = torch.device | str | int | None
Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")


class CaptureError(RuntimeError):
    """The work needs the host, and a CUDA graph is being captured. Outside the capture it may well succeed."""


def checked(device: Device) -> torch.device:
    """``device`` with its index, or an error that says why it cannot be used."""
    try:
        return torch.empty(0, device=device).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        cause = str(error).splitlines()[0][:160]
        raise ValueError(f"device={device!r} is not available ({cause}); use 'cpu', or leave it out") from None


@contextlib.contextmanager
def guarded(device: torch.device, record_gradients: bool, needed_bytes: int) -> Iterator[None]:
    """Compute at full precision whatever the caller's autocast, and explain running out of GPU memory."""
    was_recording, is_traced = torch.is_grad_enabled(), tracing.is_active()
    switches = (was_recording or record_gradients) and not is_traced  # A graph may later be run with gradients.
    is_cast = torch.amp.is_autocast_available(device.type) and (is_traced or torch.is_autocast_enabled(device.type))
    try:
        if switches:  # Inside the ``try``, so that Ctrl-C cannot leave the caller without gradients.
            torch.set_grad_enabled(record_gradients)
        with torch.autocast(device.type, enabled=False) if is_cast else contextlib.nullcontext():
            yield
    except torch.OutOfMemoryError as error:
        raise torch.OutOfMemoryError(
            f"out of memory on {device}: this call needs about {limits.gigabytes(needed_bytes)}. Use a smaller "
            "batch or image, fewer neighbors, no gradients, a look (fit_look), or device='cpu'"
        ) from error
    finally:
        if switches:  # Ctrl-C can also cut short the Python of ``torch.set_grad_enabled``, or of a ``no_grad`` within.
            torch_internals.set_grad_enabled(was_recording)


def may_check(values: Tensor) -> bool:
    """Whether ``values`` may be read in order to refuse them, or to warn. On a GPU the host then waits."""
    return not (values.is_meta or tracing.is_active()) and context.current().checks_values


def is_free_to_read(values: Tensor) -> bool:
    """Whether a look costs no wait, and so may save work even where nothing is checked."""
    return values.is_cpu and not tracing.is_active()


def may_wait_for(values: Tensor) -> bool:
    """Whether ``values`` may be read in order to save work."""
    return values.is_cpu or context.current().may_wait


def upload(values: Sequence[Any], device: torch.device) -> list[Any]:
    """``values``, with the tensors among them on ``device``. They are small.

    An upload from ordinary memory makes the host wait, so those from the host go up as one, from pinned memory.
    """
    moved, places = list(values), []
    for place, each in enumerate(values):
        if isinstance(each, Tensor) and each.device != device:
            places.append(place)
    if not places:
        return moved
    packed = [place for place in places if values[place].is_cpu and not values[place].requires_grad]
    if packed and device.type == "cuda":
        if is_capturing(device):
            raise CaptureError(
                "random draws come from the host, so a CUDA graph would repeat this one forever; draw outside the "
                "graph, or use torch.compile(mode='reduce-overhead'), which leaves this call out of its graphs"
            )
        packed.sort(key=lambda place: -values[place].element_size())  # so that each begins at a multiple of its size
        parts = [
            values[place].clone(memory_format=torch.contiguous_format).flatten().view(torch.uint8) for place in packed
        ]
        arrived = torch.cat(parts).pin_memory().to(device, non_blocking=True).split(list(map(len, parts)))
        for place, part in zip(packed, arrived, strict=True):
            moved[place] = part.view(values[place].dtype).view(values[place].shape)
    for place in places:
        moved[place] = moved[place].to(device)
    return moved


def as_index(places: Sequence[int]) -> slice | Tensor:
    """A slice where that serves, since it copies nothing; else a tensor on the host."""
    if list(places) == list(range(places[0], places[0] + len(places))):
        return slice(places[0], places[0] + len(places))
    return torch.tensor(places, device="cpu")


def is_capturing(device: torch.device) -> bool:
    """Whether the work is being recorded as a CUDA graph."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def as_default(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """transformers builds its models with the meta device as the default, where no example could be prepared."""
    return contextlib.nullcontext() if torch.get_default_device().type == "cpu" else device


def outside_compilation(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Run as it is inside ``torch.compile``. Unlike ``torch.compiler.disable``, this imports no compiler."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        if torch.compiler.is_compiling():
            cause = f"{function.__name__}(), unlike ColorTransfer, Look and functional.transfer,"
            return tracing.between_graphs(cause, function, *args, **kwargs)
        return function(*args, **kwargs)

    return call


def keep_opencv_out_of_forked_pool() -> None:
    """A forked DataLoader worker has its parent's pool, but not its threads, and would wait for them forever."""
    if torch.utils.data.get_worker_info() is not None:
        import cv2

        cv2.setNumThreads(0)
