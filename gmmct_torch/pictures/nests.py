"""The entries of a sample, which is any nest of sequences and mappings, and a way to put new ones in their places."""

import copy
from collections import UserDict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..runtime.torch_internals import pytree
from .images import is_list

Path = tuple[Any, ...]

_MOST_LISTED = 6
"""A message names so many entries."""


class Entry(NamedTuple):
    path: Path
    """The keys and indices that lead to it."""
    value: Any
    column: Path
    """The path with ``None`` for each index into a list. The places of the sample's own tuple are no such indices."""

    def is_listed_with(self, other: "Entry") -> bool:
        """Whether both are items of one list, or lie at the same place in its items."""
        return self.column == other.column


def entries_of(node: Any, path: Path = (), column: Path = ()) -> list[Entry]:
    children: list[tuple[Any, Any]]
    is_listed = False
    if isinstance(node, Mapping):
        children = list(node.items())
    elif is_list(node):
        children = list(enumerate(node))
        is_listed = not isinstance(node, tuple) or (len(path) > 0 and not hasattr(node, "_fields"))
    elif not isinstance(node, Tensor) and type(node) in pytree.SUPPORTED_NODES:  # such as a registered dataclass
        children = list(enumerate(pytree.tree_leaves(node)))
    else:
        return [Entry(path, node, column)]
    return [
        entry
        for key, child in children
        for entry in entries_of(child, (*path, key), (*column, None if is_listed else key))
    ]


def entries_under(keys: Sequence[Any], sample: Any) -> list[Entry]:
    """All that lies under ``keys``, in the sample's order."""
    entries, named = entries_of(sample), []
    for key in keys:
        paths = _paths_under(key, sample, [each.path for each in entries])
        if not paths:
            raise ValueError(f"keys names {key!r}, but the sample has nothing there; {_keys_among(entries)}")
        named += paths
    return [each for each in entries if each.path in named]


def _paths_under(key: Any, sample: Any, paths: Sequence[Path]) -> list[Path]:
    """A number is a place in the sample, and a lone image has the place 0. A name that it lacks may lie deeper."""
    if key in getattr(sample, "_fields", ()):  # of a named tuple
        key = sample._fields.index(key)
    if isinstance(key, int):
        place = key + len(sample) if key < 0 and is_list(sample) else key
        return [path for path in paths if (path[0] if path else 0) == place]
    return [path for path in paths if path[:1] == (key,)] or [path for path in paths if key in path]


def _keys_among(entries: Sequence[Entry]) -> str:
    keys = [key for each in entries for depth, key in enumerate(each.path) if depth == 0 or isinstance(key, str)]
    return f"its keys are {list(dict.fromkeys(keys))}" if keys else "it is no mapping and no tuple of entries"


def places_of(entries: Sequence[Entry], in_detail: bool = False) -> str:
    """For a message, as in ``['image'][0]``. The details are each one's type and shape, and arrays then come first."""

    def is_array(entry: Entry) -> bool:
        return isinstance(entry.value, (Tensor, np.ndarray))

    def described(entry: Entry) -> str:
        place, value = "".join(f"[{key!r}]" for key in entry.path), entry.value
        shape = f" {tuple(value.shape)} of {value.dtype}" if is_array(entry) else ""
        return f"{place} {type(value).__name__}{shape}".strip() if in_detail else place

    listed = sorted(entries, key=lambda entry: in_detail and not is_array(entry))[:_MOST_LISTED]
    return ", ".join(map(described, listed)) + ", ..." * (len(entries) > _MOST_LISTED)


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
