"""The rows of the tables that the benchmarks print."""

from typing import Any

Row = dict[str, Any]
