"""Tell the user what was assumed or left out."""

import warnings


class Note(UserWarning):
    """The call went through, but not quite as it was asked for."""


def note(message: str) -> None:
    warnings.warn(message, Note, stacklevel=3)
