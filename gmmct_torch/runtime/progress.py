"""Counting steps, with or without a progress bar."""

from collections.abc import Iterable


def counted(steps: int, progress: bool) -> Iterable[int]:
    """The numbers from 1 to ``steps``."""
    numbers = range(1, steps + 1)
    if not progress:
        return numbers
    from tqdm.auto import tqdm

    return tqdm(numbers, desc="EM", leave=False)  # type: ignore[no-any-return]
