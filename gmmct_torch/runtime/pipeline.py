"""Let the stages of a stream of work run beside each other."""

import contextlib
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Item = TypeVar("Item")

_END: Any = object()


@contextlib.contextmanager
def ahead(items: Iterator[Item], depth: int) -> Iterator[Iterator[Item]]:
    """``items``, made on a thread of their own and at most ``depth`` before they are asked for."""
    pool = ThreadPoolExecutor(1, "gmmct-stage")

    def taken() -> Iterator[Item]:
        coming = deque(pool.submit(next, items, _END) for _ in range(depth))
        while (item := coming.popleft().result()) is not _END:
            coming.append(pool.submit(next, items, _END))
            yield item

    try:
        yield taken()
    finally:
        pool.shutdown(cancel_futures=True)
