"""Register a function of plain torch as the operator ``gmmct::<name>``, with a shape rule and a backward pass.

The operator takes the function's arguments, and then the backend's name. It runs that backend's kernel of the same
name, or else the function. ``gmmct::<name>_backward`` likewise runs a kernel, or else the function under autograd.
A kernel returns ``None`` for arguments that it leaves to the function.

``torch.library.custom_op`` is not used, as its first call imports the compiler, which takes longer than a transfer.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from ..runtime import context, tracing
from . import kernel_for

Function = TypeVar("Function", bound=Callable[..., Tensor])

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


class Result(NamedTuple):
    """What a shape rule says of an operator's result."""

    shape: Sequence[int]
    dtype: torch.dtype
    layout: torch.memory_format = torch.contiguous_format


def operator(
    shape_rule: Callable[..., Result], fuses_backward: Callable[..., bool] = lambda *_: False, runs_em: bool = False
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
            needs_grad = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in _tensors_in(args))
            if tracing.is_active() or (
                needs_grad and (context.current().backend == "torch" or not fuses_backward(*args))
            ):
                return plain(*args)
            return registered(*args, context.current().backend)

        return cast(Function, call)

    return decorate


def register(
    plain: Callable[..., Tensor], shape_rule: Callable[..., Result], runs_em: bool = False
) -> Callable[..., Tensor]:
    """The operator itself. Its first argument is a tensor on the device of the result."""
    name = plain.__name__.lstrip("_")
    arguments = ", ".join(
        f"{_SCHEMA_TYPES[each.annotation]} {each.name}" for each in inspect.signature(plain).parameters.values()
    )

    def forward(*given: Any) -> Tensor:
        *args, backend = given
        with torch.no_grad(), context.using(backend=backend):
            kernel = kernel_for(name, backend, args[0], runs_em)
            if kernel is None or (result := kernel(*args)) is None:
                result = plain(*args)
        _, dtype, layout = shape_rule(*args)
        return result.to(dtype).contiguous(memory_format=layout)

    def fake_forward(*given: Any) -> Tensor:
        shape, dtype, layout = shape_rule(*given[:-1])
        return torch.empty(shape, dtype=dtype, device=given[0].device, memory_format=layout)

    def backward(grad: Tensor, wanted: list[bool], *given: Any) -> list[Tensor]:
        """The gradients of those of the tensors among the arguments that are ``wanted``."""
        *args, backend = given
        kernel = kernel_for(f"{name}_backward", backend, args[0])
        found = None if kernel is None else kernel(grad, wanted, *args)
        if found is None:
            with (
                context.using(backend=backend),
                torch.inference_mode(False),
            ):  # This lets autograd back into an operator.
                leaves = iter([tensor.detach().requires_grad_(wants) for tensor, wants in _paired(args, wanted)])
                found = _differentiate(plain, _with_tensors(args, leaves), wanted, grad, create_graph=False)
        return [each.to(like.dtype).contiguous() for each, like in zip(found, _chosen(args, wanted), strict=True)]

    def fake_backward(grad: Tensor, wanted: list[bool], *given: Any) -> list[Tensor]:
        return [tensor.new_empty(tensor.shape) for tensor in _chosen(given, wanted)]

    def keep(ctx: Any, inputs: Sequence[Any], output: Tensor) -> None:
        ctx.wanted = [tensor.requires_grad for tensor in _tensors_in(inputs)]
        ctx.args = _with_tensors(inputs, iter([_PLACE] * len(ctx.wanted)))
        ctx.save_for_backward(*_tensors_in(inputs))

    def differentiate(ctx: Any, grad: Tensor) -> tuple[Any, ...]:
        args = _with_tensors(ctx.args, iter(ctx.saved_tensors))
        if torch.is_grad_enabled():  # A second derivative is asked for, which only plain torch has.
            with context.using(backend="torch"):
                aliases = _with_tensors(args[:-1], (tensor.view_as(tensor) for tensor in _tensors_in(args)))
                found = iter(_differentiate(plain, aliases, ctx.wanted, grad, create_graph=True))
        else:
            found = iter(getattr(torch.ops.gmmct, f"{name}_backward")(grad, ctx.wanted, *args))
        grads = _with_tensors(args, (next(found) if wants else None for wants in ctx.wanted))
        return tuple(each if _holds_tensors(arg) else None for each, arg in zip(grads, args, strict=True))

    _define(f"{name}({arguments}, str backend) -> Tensor", forward, fake_forward)
    _define(
        f"{name}_backward(Tensor grad, bool[] wanted, {arguments}, str backend) -> Tensor[]", backward, fake_backward
    )
    torch.library.register_autograd(f"gmmct::{name}", differentiate, setup_context=keep, lib=_library)
    return getattr(torch.ops.gmmct, name).default  # type: ignore[no-any-return]


def _define(schema: str, implementation: Callable[..., Any], fake: Callable[..., Any]) -> None:
    name = _library.define(schema, tags=(torch.Tag.pt2_compliant_tag, torch.Tag.needs_fixed_stride_order))
    _library.impl(name, implementation, "CompositeExplicitAutograd")
    torch.library.register_fake(f"gmmct::{name}", fake, lib=_library)


def _differentiate(
    plain: Callable[..., Tensor], args: Sequence[Any], wanted: Sequence[bool], grad: Tensor, create_graph: bool
) -> Sequence[Tensor]:
    inputs = _chosen(args, wanted)
    with torch.enable_grad():
        result = plain(*args)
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

    def swapped(arg: Any) -> Any:
        if isinstance(arg, list):
            return list(map(swapped, arg))
        return next(others) if arg is _PLACE or isinstance(arg, Tensor) else arg

    return list(map(swapped, args))


def _paired(args: Sequence[Any], wanted: Sequence[bool]) -> list[tuple[Tensor, bool]]:
    return list(zip(_tensors_in(args), wanted, strict=True))


def _chosen(args: Sequence[Any], wanted: Sequence[bool]) -> list[Tensor]:
    return [tensor for tensor, wants in _paired(args, wanted) if wants]
