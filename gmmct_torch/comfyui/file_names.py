"""File names as ComfyUI's own saving nodes make them."""

import os
import re
from datetime import datetime
from pathlib import Path

# ComfyUI's front end fills in %date:...% for its own nodes alone.
_DATE_TOKEN = re.compile(r"%date(?::([^%]*))?%")
_DATE_FIELD = re.compile(r"yyyy|yy|MM?|dd?|hh?|mm?|ss?")


def expand(prefix: str, width: int, height: int) -> str:
    now = datetime.now()
    fields = {"y": now.year, "M": now.month, "d": now.day, "h": now.hour, "m": now.minute, "s": now.second}

    def date_field(field: re.Match[str]) -> str:
        value = str(fields[field[0][0]])
        return value[-2:] if field[0] == "yy" else value.zfill(len(field[0]))

    prefix = _DATE_TOKEN.sub(lambda token: _DATE_FIELD.sub(date_field, token[1] or "yyyy-MM-dd"), prefix)
    tokens = {"width": str(width), "height": str(height), "batch_num": "0"}
    tokens |= {name: f"{getattr(now, name):02}" for name in ("year", "month", "day", "hour", "minute", "second")}
    for name, value in tokens.items():
        prefix = prefix.replace(f"%{name}%", value)
    return prefix


def next_free(start: Path, suffix: str) -> Path:
    """``start`` with the number after the highest that any file beside it has."""
    found = (re.match(re.escape(start.name) + "([0-9]+)_", name) for name in os.listdir(start.parent))
    number = 1 + max((int(name[1]) for name in found if name), default=0)
    return start.with_name(f"{start.name}{number:05}_{suffix}")
