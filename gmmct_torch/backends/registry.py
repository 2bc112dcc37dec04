"""Register a function of plain torch as the operator ``gmmct::<name>``, with a shape rule and a backward pass.

The operator takes the function's arguments, and then the backend's name. It runs that backend's kernel of the same
name, or else the function. ``gmmct::<name>_backward`` likewise runs a kernel, or else the function under autograd.
A kernel returns ``None`` for arguments that it leaves to the function, and one that fails has a ``fallback``.

``torch.library.custom_op`` is not used, as its first call imports the compiler, which takes longer than a transfer.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, cast, get_type_hints

import torch
from torch import Tensor

from ..runtime import context, torch_internals, tracing
from . import fallback, kernel_for

Function = TypeVar("Function", bound=Callable[..., Tensor])
Output = TypeVar("Output")

_library = torch.library.Library("gmmct", "DEF")

_SCHEMA_TYPES: dict[Any, str] = {
    Tensor: "Tensor",
    Tensor | None: "Tensor?",
    list[Tensor]: "Tensor[]",
    int: "SymInt",
    int | None: "SymInt?",
    float: "float",
    bool: "bool",
    str: "str",
    torch.dtype: "ScalarType",
}
"""``torch.library.infer_schema`` does not know the built-in ``list`` before torch 2.7."""


class TensorSpec(NamedTuple):
    """What a shape rule says of an operator's result."""

    shape: Sequence[int]
    dtype: torch.dtype
    layout: torch.memory_format = torch.contiguous_format


def operator(
    shape_rule: Callable[..., TensorSpec], fuses_backward: Callable[..., bool] = lambda *_: False, runs_em: bool = False
) -> Callable[[Function], Function]:
    """Register a function, and give it back as one that picks its own way.

    An export and the transforms of ``torch.func`` get plain torch. So does a gradient, unless ``fuses_backward``
    says otherwise for these arguments. All else goes through the operator. Every argument is positional.
    """

    def decorate(plain: Function) -> Function:
        registered = register(plain, shape_rule, runs_em)

        @functools.wraps(plain)
        def call(*args: Any) -> Tensor:
            if torch.compiler.is_dynamo_compiling() and not tracing.is_transforming():
                return registered(*args, "auto")
            if tracing.is_active():
                return plain(*args)
            backend = context.current().backend
            if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in _tensors_in(args)):
                is_fused = backend != "torch" and fuses_backward(*args)
                return registered(*args, backend) if is_fused else plain(*args)
            if type(args[0]) is not Tensor or torch_internals.count_dispatch_modes():
                return registered(*args, backend)
            # Nothing is watching the call, so it skips the dispatcher, which takes as long as a small kernel.
            result = _kernel_or_plain(plain.__name__, backend, plain, args, runs_em)
            return _conformed(result, shape_rule(*args))

        return cast(Function, call)

    return decorate


def register(
    plain: Callable[..., Tensor],
    shape_rule: Callable[..., TensorSpec],
    runs_em: bool = False,
    is_whole_call: bool = False,
) -> Callable[..., Tensor]:
    """The operator itself. Its first argument is a tensor on the device of the result, and it takes no keywords.

    The backward pass of a whole call would have to fit again. So where ``torch.compile`` wants its gradient, it
    runs as ``gmmct::<name>_recorded``, which leaves what autograd has recorded with a second result, the *ticket*.
    A whole call also reads draws on the host and keeps constants, so the compiler must leave it out of CUDA graphs.
    """
    name = plain.__name__.lstrip("_")
    types = get_type_hints(plain)
    parameters = inspect.signature(plain).parameters.values()
    positional = [parameter.name for parameter in parameters if parameter.kind != parameter.KEYWORD_ONLY]
    arguments = ", ".join(f"{_SCHEMA_TYPES[types[each]]} {each}" for each in positional)

    def forward(*given: Any) -> Tensor:
        *args, backend = given
        with torch.no_grad(), context.using(backend=backend):
            result = _kernel_or_plain(name, backend, plain, args, runs_em)
        return _conformed(result, shape_rule(*args))

    def fake_forward(*given: Any) -> Tensor:
        shape, dtype, layout = shape_rule(*given[:-1])
        return torch.empty(shape, dtype=dtype, device=given[0].device, memory_format=layout)

    def record(wanted: list[bool], *given: Any) -> tuple[Tensor, Tensor]:
        *args, backend = given
        # The compiler does not know what the recording holds, and may use the inputs' memory for something else.
        copies = _with_tensors(args, map(Tensor.clone, _tensors_in(args)))
        recording = _record(plain, copies, wanted, backend)
        _, dtype, layout = shape_rule(*args)
        ticket = args[0].new_zeros(1)
        torch_internals.attach_to_memory(ticket, recording)  # It then lives just as long as the graph needs it.
        return recording.result.detach().to(dtype, copy=True, memory_format=layout), ticket

    def fake_record(wanted: list[bool], *given: Any) -> tuple[Tensor, Tensor]:
        return fake_forward(*given), given[0].new_empty(1)

    def backward(grad: Tensor, ticket: Tensor | None, wanted: list[bool], *given: Any) -> list[Tensor]:
        """The gradients of those of the tensors among the arguments that are ``wanted``."""
        *args, backend = given

        def by_autograd(*_: Any) -> Sequence[Tensor]:
            recording = None if ticket is None else torch_internals.take_from_memory(ticket)
            with torch.inference_mode(False):
                return _gradients(recording or _record(plain, args, wanted, backend), grad, create_graph=False)

        found = _kernel_or_plain(f"{name}_backward", backend, by_autograd, (grad, wanted, *args))
        return [each.to(like.dtype).contiguous() for each, like in zip(found, _chosen(args, wanted), strict=True)]

    def fake_backward(grad: Tensor, ticket: Tensor | None, wanted: list[bool], *given: Any) -> list[Tensor]:
        return [tensor.new_empty(tensor.shape) for tensor in _chosen(given, wanted)]

    def keep(ctx: Any, inputs: Sequence[Any], output: Tensor | tuple[Tensor, Tensor]) -> None:
        ticket, args = (None, inputs) if isinstance(output, Tensor) else (output[1], inputs[1:])
        ctx.wanted = [tensor.requires_grad for tensor in _tensors_in(args)]
        ctx.args = _with_tensors(args, iter([_PLACE] * len(ctx.wanted)))
        ctx.save_for_backward(ticket, *_tensors_in(args))

    def differentiate(ctx: Any, grad: Tensor, *_: Tensor) -> tuple[Any, ...]:
        ticket, *tensors = ctx.saved_tensors
        args = _with_tensors(ctx.args, iter(tensors))
        if torch.is_grad_enabled():  # A second derivative is asked for, which only plain torch has.
            with context.using(backend="torch"):
                aliases = _with_tensors(args[:-1], (tensor.view_as(tensor) for tensor in tensors))
                found = iter(_gradients(_Recording(plain(*aliases), _chosen(aliases, ctx.wanted)), grad, True))
        else:
            found = iter(getattr(torch.ops.gmmct, f"{name}_backward")(grad, ticket, ctx.wanted, *args))
        grads = _with_tensors(args, (next(found) if wants else None for wants in ctx.wanted))
        of_args = [each if _holds_tensors(arg) else None for each, arg in zip(grads, args, strict=True)]
        return tuple(of_args) if ticket is None else (None, *of_args)

    arguments, define = arguments + ", str backend", functools.partial(_define, is_capturable=not is_whole_call)
    registered = define(f"{name}({arguments}) -> Tensor", forward, fake_forward)
    define(
        f"{name}_backward(Tensor grad, Tensor? ticket, bool[] wanted, {arguments}) -> Tensor[]", backward, fake_backward
    )
    torch.library.register_autograd(f"gmmct::{name}", differentiate, setup_context=keep, lib=_library)
    if not is_whole_call:
        return registered

    recorded = define(f"{name}_recorded(bool[] wanted, {arguments}) -> (Tensor, Tensor)", record, fake_record)
    torch.library.register_autograd(f"gmmct::{name}_recorded", differentiate, setup_context=keep, lib=_library)

    def call(*args: Any) -> Tensor:
        wanted = [tensor.requires_grad for tensor in _tensors_in(args)]
        if torch.compiler.is_dynamo_compiling() and torch.is_grad_enabled() and any(wanted):
            return recorded(wanted, *args)[0]
        return registered(*args)

    return call


def _kernel_or_plain(
    name: str, backend: str, plain: Callable[..., Output], args: Sequence[Any], runs_em: bool = False
) -> Output:
    """Run the kernel called ``name`` on ``args``, or run ``plain`` if there is none, or it declines or fails."""
    kernel = kernel_for(name, backend, args[0], runs_em)
    if kernel is None:
        return _unrecorded(plain, args)
    result: Output | None
    if kernel.may_fail:
        fused = functools.partial(kernel.function, *args)
        result = fallback.attempt(name, backend, args[0].device, fused, lambda: _unrecorded(plain, args))
    else:
        result = kernel.function(*args)
    if result is None:
        return _unrecorded(plain, args)
    return result


def _unrecorded(plain: Callable[..., Output], args: Sequence[Any]) -> Output:
    """Run ``plain`` with autograd off, since some definitions take a slower way while it is on."""
    with torch.no_grad():
        return plain(*args)


def _conformed(result: Tensor, spec: TensorSpec) -> Tensor:
    """Return ``result`` in the dtype and layout that its shape rule promises."""
    if result.dtype != spec.dtype:
        result = result.to(spec.dtype)
    return result.contiguous(memory_format=spec.layout)


def _define(
    schema: str, implementation: Callable[..., Any], fake: Callable[..., Any], is_capturable: bool
) -> Callable[..., Any]:
    tags = [torch.Tag.pt2_compliant_tag, torch.Tag.needs_fixed_stride_order]
    if not is_capturable and hasattr(torch.Tag, "cudagraph_unsafe"):  # from torch 2.8 on
        tags.append(torch.Tag.cudagraph_unsafe)
    name = _library.define(schema, tags=tags)
    _library.impl(name, implementation, "CompositeExplicitAutograd")
    torch.library.register_fake(f"gmmct::{name}", fake, lib=_library)
    return getattr(torch.ops.gmmct, name).default  # type: ignore[no-any-return]


class _Recording(NamedTuple):
    result: Tensor
    inputs: list[Tensor]


def _record(plain: Callable[..., Tensor], args: Sequence[Any], wanted: Sequence[bool], backend: str) -> _Recording:
    """Run ``plain`` under autograd, which is off inside an operator."""
    tracking_views = torch_internals.tracking_views()
    with context.using(backend=backend), torch.inference_mode(False), tracking_views, torch.enable_grad():
        leaves = _with_tensors(
            args, iter([tensor.detach().requires_grad_(wants) for tensor, wants in _paired(args, wanted)])
        )
        return _Recording(plain(*leaves), _chosen(leaves, wanted))


def _gradients(recording: _Recording, grad: Tensor, create_graph: bool) -> Sequence[Tensor]:
    result, inputs = recording
    if not result.requires_grad:
        return list(map(torch.zeros_like, inputs))
    found = torch.autograd.grad(result, inputs, grad, create_graph=create_graph, materialize_grads=True)
    return [each if create_graph else each.clone() for each in found]  # One of them may be ``grad`` itself.


_PLACE = object()
"""Stands where a tensor was, so that only ``save_for_backward`` keeps it alive."""


def _holds_tensors(arg: Any) -> bool:
    return isinstance(arg, Tensor) or (isinstance(arg, list) and all(isinstance(each, Tensor) for each in arg))


def _tensors_in(args: Sequence[Any]) -> list[Tensor]:
    flat = [each for arg in args for each in (arg if isinstance(arg, list) else [arg])]
    return [each for each in flat if isinstance(each, Tensor)]


def _with_tensors(args: Sequence[Any], others: Any) -> list[Any]:
    """``args``, with the next of ``others`` in the place of each tensor."""

    def swapped(arg: Any) -> Any:  # If it called itself, it would keep ``others`` until garbage is collected.
        if isinstance(arg, list):
            return _with_tensors(arg, others)
        return next(others) if arg is _PLACE or isinstance(arg, Tensor) else arg

    return list(map(swapped, args))


def _paired(args: Sequence[Any], wanted: Sequence[bool]) -> list[tuple[Tensor, bool]]:
    return list(zip(_tensors_in(args), wanted, strict=True))


def _chosen(args: Sequence[Any], wanted: Sequence[bool]) -> list[Tensor]:
    return [tensor for tensor, wants in _paired(args, wanted) if wants]
