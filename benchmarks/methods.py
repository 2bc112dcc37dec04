"""Our own ways to recolor, under the names that the benchmarks print."""

import importlib.util
from functools import partial

import gmmct_torch as gmmct
from gmmct_torch.config import MATCHES

from .peers import Method


def has_model() -> bool:
    return importlib.util.find_spec("transformers") is not None


def matches() -> dict[str, Method]:
    """Each match, and each again with ``semantic=True`` if the extra for that is installed."""
    found: dict[str, Method] = {match: partial(gmmct.transfer, match=match) for match in MATCHES}
    if has_model():
        return found | {f"{match}, semantic": partial(gmmct.transfer, match=match, semantic=True) for match in MATCHES}
    print("semantic=True is left out, as the extra 'semantic' is not installed")
    return found
