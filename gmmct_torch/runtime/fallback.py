"""Say, once, that a fast path is out of order."""

import warnings

_warned: set[str] = set()


def warn_once(subject: str, message: str) -> None:
    if subject not in _warned:
        _warned.add(subject)
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def describe(error: BaseException) -> str:
    """An error on one line. A compiler's says most at its end."""
    text = " ".join(str(error).split())
    return f"{type(error).__name__}: {text if len(text) < 300 else '...' + text[-300:]}"
