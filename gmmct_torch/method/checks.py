"""Refuse options that do not go together, where ``Config`` alone cannot tell."""

from ..config import Config


def can_be_one_lut(config: Config) -> bool:
    """Tell whether a color gets the same result wherever it lies, as it does in a look."""
    if config.local:
        return False
    return config.match == "grade" or not config.semantic


def check_is_one_lut(config: Config, has_labels: bool) -> None:
    """Refuse the options that a look cannot hold."""
    why = "its one table gives a color the same result wherever it lies"
    if config.local:
        raise ValueError(f"a look cannot hold local=True: {why}; use transfer, or leave the option out")
    if (has_labels or config.semantic) and config.match != "grade":
        given = "regions" if has_labels else "semantic=True"
        raise ValueError(
            f"a look cannot hold {given} with match={config.match!r}: {why}; use match='grade', which fits one table "
            "to all regions, or use transfer"
        )


def check_labels_are_paired(source_has_labels: bool, example_has_labels: bool) -> None:
    """Refuse a label map of only one of the two pictures."""
    why = "regions need a label map of each picture"
    if source_has_labels and not example_has_labels:
        raise ValueError(f"source_labels was given without example_labels; {why}")
    if example_has_labels and not source_has_labels:
        raise ValueError(f"example_labels was given without source_labels; {why}")
