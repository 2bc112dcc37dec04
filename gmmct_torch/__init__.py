"""Example-based color transfer for PyTorch, by the Gaussian mixture method of Gu, Lu and Zhang."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from .config import Config

if TYPE_CHECKING:
    from . import functional, metrics, reference
    from .api import Step, transfer, transfer_steps
    from .augmentation import RandomColorTransfer
    from .files.reading import read_image
    from .frames import transfer_frames
    from .look import Look, fit_look
    from .modules import ColorTransfer
    from .pictures.writing import write_image
    from .pooling import pool

__version__ = "0.6.0"
__all__ = [
    "ColorTransfer",
    "Config",
    "Look",
    "RandomColorTransfer",
    "Step",
    "fit_look",
    "functional",
    "metrics",
    "pool",
    "read_image",
    "reference",
    "transfer",
    "transfer_frames",
    "transfer_steps",
    "write_image",
]

# Names load on first use, so that the command line can answer without importing torch.
_HOMES = {
    "ColorTransfer": "modules",
    "Look": "look",
    "RandomColorTransfer": "augmentation",
    "Step": "api",
    "fit_look": "look",
    "pool": "pooling",
    "read_image": "files.reading",
    "transfer": "api",
    "transfer_frames": "frames",
    "transfer_steps": "api",
    "write_image": "pictures.writing",
}


def __getattr__(name: str) -> Any:
    """Import a public name or submodule when it is first used."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in _HOMES:
        value = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    else:
        value = importlib.import_module(f"{__name__}.{name}")
    globals()[name] = value  # Python then finds it without calling this function again.
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


# ``torch.export.load`` needs the operators to be registered. That costs little if torch is loaded already.
if "torch" in sys.modules:
    importlib.import_module(f"{__name__}.functional")
