"""Prepare our docstrings and signatures for the reference. This is an extension of griffe, which mkdocstrings runs."""

import inspect
import re
from typing import Any

import griffe

import gmmct_torch

_SHARED_ENTRY = re.compile(r"^    (\**\w+(?:, \**\w+)+): (.*(?:\n {8}.*)*)", re.MULTILINE)
"""An entry such as ``device, backend: As for transfer.``, with its further lines."""
_RESULT = re.compile(r"^(Returns|Yields):((?:\n    .*)+)", re.MULTILINE)


class ForReaders(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Rewrite a docstring in griffe's dialect of Google's style: one name to an entry, and ``Examples``."""
        if obj.docstring is not None:
            text = _SHARED_ENTRY.sub(_one_entry_each, obj.docstring.value)
            text = _RESULT.sub(_as_paragraph, text)
            obj.docstring.value = re.sub(r"^Example:$", "Examples:", text, flags=re.MULTILINE)

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        for name in gmmct_torch.__all__:
            _simplify_signatures(pkg[name], getattr(gmmct_torch, name))


def _one_entry_each(entry: re.Match[str]) -> str:
    return "\n".join(f"    {name}: {entry[2]}" for name in entry[1].split(", "))


def _as_paragraph(section: re.Match[str]) -> str:
    """griffe would list each line of it as a value of its own."""
    return f"**{section[1]}:** {' '.join(section[2].split())}"


def _simplify_signatures(node: griffe.Object | griffe.Alias, real: Any) -> None:
    """Show the values of defaults in place of private names. Drop the annotations, whose aliases are private too."""
    if isinstance(real, type) or inspect.ismodule(real):
        for name in getattr(real, "__all__", node.members):
            if node[name].is_function:
                _simplify_signatures(node[name], getattr(real, name))
        return
    function = node.final_target if isinstance(node, griffe.Alias) else node
    assert isinstance(function, griffe.Function)
    function.returns = None
    real_parameters = inspect.signature(real).parameters
    for parameter in list(function.parameters):
        parameter.annotation = None
        if parameter.name.startswith("_"):
            del function.parameters[parameter.name]
        elif str(parameter.default).startswith("_"):
            parameter.default = repr(real_parameters[parameter.name].default)
