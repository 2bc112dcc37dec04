import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from ptx import driver
from skimage.color import rgb2lab
from torch.utils._pytree import tree_map_only

from gmmct_torch import RandomColorTransfer
from gmmct_torch.backends import operators
from gmmct_torch.cli import main
from gmmct_torch.runtime import context

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests/data"
EM_MATCHES = ["nearest", "distribution"]
MATCHES = [*EM_MATCHES, "grade"]
needs_triton = pytest.mark.skipif(
    not (driver.IS_AVAILABLE or torch.cuda.is_available()), reason="needs Triton, and a GPU or a C++ compiler"
)
TRITON_DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
CPU_BACKENDS = ["torch", "numba"]
BACKENDS = [*CPU_BACKENDS, pytest.param("triton", marks=needs_triton)]


def on(backend):
    """The keywords that run ``backend``: Triton on a GPU if there is one, else on the machine of ``ptx``."""
    return {"backend": backend, "device": TRITON_DEVICE if backend == "triton" else "cpu"}


def briefly(match, iterations=3):
    """The options of a short run of ``match``."""
    return {"match": match} | ({"iterations": iterations} if match in EM_MATCHES else {})


def unit(pixels):
    return (pixels / 255).astype(np.float32)


def tensor(pixels):
    return torch.from_numpy(unit(pixels)).movedim(-1, -3).contiguous()


def delta_e(a, b):
    a, b = (x.detach().float().cpu().movedim(-3, -1).numpy() if torch.is_tensor(x) else x for x in (a, b))
    return np.linalg.norm(rgb2lab(a[..., :3]) - rgb2lab(b[..., :3]), axis=-1)


def scaled(image, gain):
    return np.rint(image * np.asarray(gain)).clip(0, 255).astype(np.uint8)


def bare_tree(height, width):
    """Where a fan of twigs covers a picture, and the disc of its crown."""
    y, x = np.indices((height, width)) - np.array([0.4 * height, 0.6 * width])[:, None, None]
    radii, angles = np.hypot(x, y), np.arctan2(x, y)
    crown = radii < 0.25 * height
    is_twig = abs((angles * 24 / (2 * np.pi)) % 1 - 0.5) * radii * 2 * np.pi / 24 < 0.004 * height
    return (crown & is_twig) | ((abs(x) < 0.012 * height) & (y > 0)), crown


def assert_agree(a, b):
    """The tolerance that every backend has against the reference."""
    errors = delta_e(a, b)
    assert errors.mean() < 0.1
    assert (errors <= 1).mean() >= 0.999


def gmmct(*args):
    """Run the command in this process; its exit status."""
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, args)))
    return stop.value.code


def python(*args, check=True, **settings):
    settings.setdefault("cwd", ROOT)
    done = subprocess.run([sys.executable, *map(str, args)], capture_output=True, text=True, timeout=600, **settings)
    assert not check or done.returncode == 0, done.stderr
    return done


def on_backend(backend, operator, *args):
    """An operator's result on ``backend``, for arguments on the CPU."""
    moved = tree_map_only(torch.Tensor, lambda values: values.to(on(backend)["device"]), args)
    with context.using(backend=backend):
        return (getattr(operators, operator) if isinstance(operator, str) else operator)(*moved).cpu()


def behavior(config):
    """What the augmentation makes of ``config``."""
    augment = RandomColorTransfer(config=config)
    return augment.strength, augment.layer.config.exact, augment.layer.config.scene
