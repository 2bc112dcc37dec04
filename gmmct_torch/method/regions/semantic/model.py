"""DINOv2 (Oquab et al.; Apache 2.0), which describes what each patch of a picture shows.

Nothing else imports ``transformers``, and this module does so only when it loads the model.
"""

import copy
import importlib.util
import logging
import math
import os
import re
import sys
import threading
import traceback
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from ....ops.thumbnails import block_means
from ....pictures.picture import Picture
from ....runtime.notes import describe

DEFAULT_MODEL, MODEL_VARIABLE = "facebook/dinov2-small", "GMMCT_MODEL"

_PATCHES = 768
"""For each picture. A mouth in a portrait then has a few of its own. The model's time grows faster than this."""
_MOST_ALONG_A_SIDE = 96
"""A panorama gets no more."""
_FILES = ["config.json", "*.safetensors", "*.safetensors.index.json"]
_IMAGENET_MEAN, _IMAGENET_DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)

_lock = threading.Lock()
_loaded: dict[str, dict[torch.device, Any]] = {}


class ModelUnavailableError(ValueError):
    """The model cannot be had. The message says what to do."""


class _OwnRandomNumbers(TorchFunctionMode):
    """A model draws weights before it reads the real ones. In this thread, those draws take a generator of their own.

    To save the default generator's state and put it back would rewind every other thread's draws.
    """

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(function, "__name__", "").endswith(("normal_", "uniform_", "randn", "rand")):
            kwargs = {**(kwargs or {}), "generator": torch.Generator()}
        return function(*args, **(kwargs or {}))


def features_of(image: Picture) -> Tensor:
    """``(rows, columns, depth)`` for one ``image``. Unselected pixels are hidden from the model."""
    model = load(image.pixels.device)
    height, width = image.pixels.shape[2:]
    patch = math.sqrt(height * width / _PATCHES)
    rows, columns = (min(max(1, round(side / patch)), _MOST_ALONG_A_SIDE) for side in (height, width))
    size = rows * model.config.patch_size, columns * model.config.patch_size
    with torch.no_grad():
        planes = block_means(image.pixels, image.mass(), 2 * max(size)).float()
        mean, deviation = planes.new_tensor([_IMAGENET_MEAN, _IMAGENET_DEVIATION])[..., None, None]
        normalized = (planes[:, :3] - mean) / deviation * (planes[:, 3:] > 0)
        tokens = model(functional.interpolate(normalized, size, mode="bilinear", antialias=True)).last_hidden_state
    return tokens[0, -rows * columns :].unflatten(0, (rows, columns))  # The first tokens stand for no patch.


def load(device: torch.device) -> Any:
    """The model on ``device``. It is read once in a process, and downloaded the first time."""
    name = os.environ.get(MODEL_VARIABLE) or DEFAULT_MODEL
    host = torch.device("cpu")
    # It must leave the caller's random numbers alone, and serve later calls outside inference mode.
    with _lock, torch.inference_mode(False), _OwnRandomNumbers():
        if name not in _loaded:
            _loaded[name] = {host: _read(name).requires_grad_(False).float().eval()}
        if device not in _loaded[name]:
            _loaded[name][device] = copy.deepcopy(_loaded[name][host]).to(device)
        return _loaded[name][device]


def _read(name: str) -> Any:
    if importlib.util.find_spec("transformers") is None:
        raise ModelUnavailableError(
            "semantic=True needs the extra 'semantic': install gmmct-torch[semantic], which adds transformers"
        )
    try:
        import transformers

        importlib.import_module("transformers.models.dinov2.modeling_dinov2")  # It imports what else is installed.
    except Exception as error:
        raise ModelUnavailableError(
            f"transformers cannot be imported, as {_broken_package(error)} is broken ({describe(_root_of(error))}); "
            "install a version of it that suits this torch, or uninstall it if nothing else needs it"
        ) from error

    is_local = os.path.isdir(name)
    folder = name if is_local else _fetch(name)
    shows_bars = transformers.utils.logging.is_progress_bar_enabled()
    transformers.utils.logging.disable_progress_bar()  # Reading takes a moment; only the download deserves a bar.
    try:
        options: dict[str, Any] = {"local_files_only": True, "trust_remote_code": False}
        config = transformers.AutoConfig.from_pretrained(folder, **options)
        if not config.model_type.startswith("dinov2"):
            raise ValueError(f"it is a {config.model_type} model")
        model, report = transformers.AutoModel.from_pretrained(
            folder, config=config, use_safetensors=True, output_loading_info=True, **options
        )
        if report["missing_keys"]:
            raise ValueError("some of its weights are missing")
        return model
    except Exception as error:  # Each library on the way has errors of its own.
        cached = os.path.dirname(os.path.dirname(folder))
        fix = (
            f"point {MODEL_VARIABLE} at a DINOv2 in safetensors"
            if is_local
            else f"delete {cached} to download it again"
        )
        raise ModelUnavailableError(f"the model {name} is damaged or no DINOv2 ({describe(error)}); {fix}") from None
    finally:
        if shows_bars:
            transformers.utils.logging.enable_progress_bar()


def _root_of(error: BaseException) -> BaseException:
    earlier = error.__cause__ or error.__context__
    return error if earlier is None else _root_of(earlier)


def _broken_package(error: BaseException) -> str:
    """The package that transformers was importing when it first went wrong."""
    frames = traceback.walk_tb(_root_of(error).__traceback__)
    packages = [frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames]
    others = [name for name in packages if name not in ("", "transformers", "gmmct_torch", *sys.stdlib_module_names)]
    return others[0] if others else getattr(_root_of(error), "name", None) or "it"


def _fetch(name: str) -> str:
    """The model's folder in the cache. The network is asked only if a file is missing from it."""
    import huggingface_hub

    weights = huggingface_hub.try_to_load_from_cache(name, "model.safetensors") if _is_hub_name(name) else None
    if isinstance(weights, str) and os.path.exists(os.path.join(os.path.dirname(weights), "config.json")):
        return os.path.dirname(weights)
    if not _is_hub_name(name):
        raise ModelUnavailableError(f"{MODEL_VARIABLE}={name} is neither a folder nor a name on huggingface.co")

    logging.getLogger("gmmct_torch").info(f"downloading {name}; it is kept for next time")
    try:
        return str(huggingface_hub.snapshot_download(name, allow_patterns=_FILES))
    except Exception as error:
        raise ModelUnavailableError(
            f"the model {name} cannot be downloaded from huggingface.co ({type(error).__name__}); check the network "
            f"and the name, or point {MODEL_VARIABLE} at a folder that holds a copy"
        ) from None


def _is_hub_name(name: str) -> bool:
    return re.fullmatch(r"\w[\w.-]*(/\w[\w.-]*)?", name) is not None
