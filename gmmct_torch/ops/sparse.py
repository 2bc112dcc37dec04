"""Go back and forth between a table with a value for each palette color, and entries that each name such a color.

A table is ``(B, K)``. Entries are ``(B, N, ...)``, and their ``indices`` into the table are int64 of the same shape.

Torch gives each *row* of a gather or scatter to one thread of a CPU. So where there are many entries, each of the ``N``
neighbor slots is a row with its own copy of the table. On a GPU, the rows' atomic adds then do not queue behind each
other.
"""

from collections.abc import Callable

import torch
from torch import Tensor

LOG_OF_ZERO = -1e30
"""It is finite, so that differences of it are numbers."""

LEAST_EXPONENT = -80.0
"""Below this, ``exp`` gives denormal numbers, which are slow."""

_LEAST_LOGGED = 1e-30
"""A smaller positive value counts as this one, since the gradient of its logarithm could overflow."""

_EMPTY_SUM = 1e-20
"""Every sum starts from this, so that its logarithm is finite even if no entry names its color."""

_LEAST_ENTRIES_PER_COLOR = 8
"""A row of entries gets a table of its own only if it is so many times as long as that table."""


def look_up(table: Tensor, indices: Tensor) -> Tensor:
    """Return each entry's value in the ``table``."""
    return _look_up_rows(table, _as_rows(indices, table.shape[1])).view(indices.shape)


def look_up_colors(palettes: Tensor, indices: Tensor) -> Tensor:
    """Return each entry's color in ``palettes`` ``(B, K, 3)``, with the channels first: ``(B, 3, N, ...)``."""
    rows = _as_rows(indices, palettes.shape[1])[:, None].expand(-1, 3, -1, -1)
    tables = palettes.mT.contiguous()[:, :, None].expand(-1, -1, rows.shape[2], -1)
    return tables.gather(3, rows).view(len(indices), 3, *indices.shape[1:])


def log_of(values: Tensor) -> Tensor:
    """Return the logarithms of ``values``, which may be 0. They are finite, and so is their gradient."""
    return torch.where(values > 0, values.clamp(min=_LEAST_LOGGED).log(), LOG_OF_ZERO)


def exp_below_peak_(exponents: Tensor, dim: int) -> Tensor:
    """Overwrite ``exponents`` with their ``exp``, scaled so that the largest along ``dim`` is 1."""
    return exponents.sub_(exponents.detach().amax(dim, keepdim=True)).clamp_(min=LEAST_EXPONENT).exp_()


def log_sums(exponents: Tensor, indices: Tensor, size: int) -> Tensor:
    """Add up ``exp(exponents)`` for each of ``size`` colors, and return the table of the sums' logarithms."""
    exponents = _as_rows(exponents, size)
    indices = _as_rows(indices, size)
    tables = (*indices.shape[:2], size)

    # Each color's terms are divided by the largest of them, since all of them may be too small for a float.
    peaks = exponents.new_full(tables, LOG_OF_ZERO).scatter_reduce_(2, indices, exponents.detach(), "amax")
    peaks = _join_rows(peaks, torch.amax)
    terms = _look_up_rows(-peaks, indices).add_(exponents).clamp_(min=LEAST_EXPONENT).exp_()
    sums = exponents.new_full(tables, _EMPTY_SUM).scatter_add_(2, indices, terms)
    return peaks + _join_rows(sums, torch.sum).log()


def add_logs(first: Tensor, second: Tensor) -> Tensor:
    """Do as ``torch.logaddexp``, whose second derivative is NaN where one of the two is far smaller."""
    return torch.stack([first, second]).logsumexp(0)


def _look_up_rows(table: Tensor, rows: Tensor) -> Tensor:
    return table[:, None].expand(-1, rows.shape[1], -1).gather(2, rows)


def _join_rows(tables: Tensor, reduce: Callable[[Tensor, int], Tensor]) -> Tensor:
    """Reduce the rows' own ``tables`` ``(B, rows, K)`` to one, ``(B, K)``. A single one takes no work."""
    return tables.squeeze(1) if tables.shape[1] == 1 else reduce(tables, 1)


def _as_rows(entries: Tensor, size: int) -> Tensor:
    """Shape ``entries`` as ``(B, N, M)``, or as ``(B, 1, N * M)`` if they are few for a table of this ``size``."""
    rows = entries.flatten(2)
    if rows.shape[2] < _LEAST_ENTRIES_PER_COLOR * size:
        return rows.flatten(1)[:, None]
    return rows
