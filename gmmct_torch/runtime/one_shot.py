"""Whether this process does one job and ends, so that nothing it compiles or prepares is used twice."""

_is_declared = False


def declare() -> None:
    global _is_declared
    _is_declared = True


def is_declared() -> bool:
    return _is_declared
