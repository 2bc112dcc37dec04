"""The entries of a sample, which is any nest of sequences and mappings, and a way to put new ones in their places."""

import copy
from collections import UserDict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor
from torch.utils import _pytree as pytree

from .images import is_list

Path = tuple[Any, ...]


class Entry(NamedTuple):
    path: Path
    """The keys and indices that lead to it."""
    value: Any


def entries_of(node: Any, path: Path = ()) -> list[Entry]:
    children: list[tuple[Any, Any]] = []
    if isinstance(node, Mapping):
        children = list(node.items())
    elif is_list(node):
        children = list(enumerate(node))
    elif not isinstance(node, Tensor) and type(node) in pytree.SUPPORTED_NODES:  # such as a registered dataclass
        children = list(enumerate(pytree.tree_leaves(node)))
    else:
        return [Entry(path, node)]
    return [entry for key, child in children for entry in entries_of(child, (*path, key))]


def replaced(sample: Any, path: Path, value: Any) -> Any:
    """``sample`` with ``value`` at ``path``. Only the containers on the way there are copied."""
    if not path:
        return value
    key = path[0]
    if isinstance(sample, Mapping):
        return _mapping_like(sample, key, replaced(sample[key], path[1:], value))
    items, structure = (list(sample), None) if is_list(sample) else pytree.tree_flatten(sample)
    items[key] = replaced(items[key], path[1:], value)
    return _sequence_like(sample, items) if structure is None else pytree.tree_unflatten(items, structure)


def _mapping_like(given: Mapping[Any, Any], key: Any, value: Any) -> Any:
    if type(given) is dict:
        return {**given, key: value}
    if isinstance(given, (dict, UserDict)):
        result = copy.copy(given)
        result[key] = value
        return result
    try:
        return type(given)({**given, key: value})  # type: ignore[call-arg]
    except TypeError:
        return {**given, key: value}


def _sequence_like(given: Sequence[Any], items: list[Any]) -> Any:
    kind: Any = type(given)
    try:
        return kind(*items) if hasattr(kind, "_fields") else kind(items)
    except TypeError:
        return items
