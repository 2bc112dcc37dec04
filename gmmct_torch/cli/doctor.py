"""``gmmct doctor``."""

import importlib.metadata
import os
import platform
import shlex
import shutil
import sys
import sysconfig
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import click

from .. import __version__
from ..config import MATCHES, Backend
from .messages import showing_notes

if TYPE_CHECKING:
    import numpy as np
    import torch

_PACKAGES = (
    "torch kornia numpy numba triton triton-windows faiss-gpu faiss-cpu pillow imagecodecs pillow-heif av transformers"
)
_OPENCV_WHEELS = "opencv-contrib-python", "opencv-python", "opencv-contrib-python-headless", "opencv-python-headless"
"""From the fullest to the leanest. Each owns the module ``cv2``."""
_TOLERANCE = 0.1  # mean Delta E


@click.command()
def doctor() -> int:
    """Show devices and versions, check each match and search against the reference, and launch every kernel.

    The exit status is 1 if a result is wrong, or if a device's fast path cannot run.
    """
    import torch

    from ..runtime.notes import describe

    click.echo(f"gmmct-torch {__version__}, Python {platform.python_version()}, {platform.platform()}")
    for package in _PACKAGES.split():
        click.echo(f"  {package:12} {_version_of(package) or 'not installed'}")
    _report_opencv()

    click.echo(f"\ncpu: {platform.machine()}, {torch.get_num_threads()} threads")
    healthy = [_examine(torch.device("cpu"))]
    toolkit = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
    for index in range(torch.cuda.device_count()):  # It also counts cards whose driver is too old to use them.
        try:
            card = torch.cuda.get_device_properties(index)
            name = card.name if torch.version.hip else f"{card.name}, sm_{card.major}{card.minor}"
            click.echo(f"\ncuda:{index}: {name}, {card.total_memory / 1e9:.0f} GB, {toolkit}")
            healthy.append(_examine(torch.device("cuda", index)))
        except Exception as error:
            click.echo(f"\ncuda:{index}: UNUSABLE ({describe(error)})")
            click.echo(f"  This torch is built for {toolkit}. Update the driver, or install another torch.")
            healthy.append(False)
    if len(healthy) == 1:
        cause = "no GPU is visible" if torch.version.cuda or torch.version.hip else "this build of torch has no CUDA"
        click.echo(f"\ncuda: not available, as {cause}")
    return 0 if all(healthy) else 1


def _version_of(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def _report_opencv() -> None:
    """Two wheels overwrite each other's files, and removing either one breaks the other."""
    wheels = {name: version for name in _OPENCV_WHEELS if (version := _version_of(name))}
    click.echo(f"  {'OpenCV':12} {', '.join(f'{name} {version}' for name, version in wheels.items()) or 'no wheel'}")
    if len(wheels) > 1:
        pip, (fullest, version) = f"{shlex.quote(sys.executable)} -m pip", next(iter(wheels.items()))
        click.echo(f"  {len(wheels)} OPENCV WHEELS share the module cv2, and may break each other. Keep the fullest:")
        click.echo(f"    {pip} uninstall --yes {' '.join(wheels)} && {pip} install --no-deps {fullest}=={version}")


def _examine(device: "torch.device") -> bool:
    from ..backends import choose_backend

    choice = choose_backend("auto", device)
    click.echo(f"  backend: {choice.name}, as {choice.reason}")
    is_fast = choice.name != "torch"
    if not is_fast:
        click.echo("  THE FAST PATH CANNOT RUN. " + (_what_triton_lacks() if device.type == "cuda" else ""))
    without_em = choose_backend("auto", device, runs_em=False)  # The other kernels serve even if the EM's do not.
    checks = [_check_results(device, backend) for backend in dict.fromkeys(["torch", choice.name, without_em.name])]
    _report_search(device)
    return is_fast and all(checks)


def _what_triton_lacks() -> str:
    import torch

    if torch.version.hip:
        return "There is none for AMD's cards. Tensors on this one take the torch backend, and files stay on the CPU."
    if sys.platform == "win32":
        return "torch brings no Triton on Windows; install the version of the package triton-windows that suits it."
    lacks = []
    if not (os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang")):
        lacks.append("no C compiler is on the PATH")
    if not Path(sysconfig.get_paths()["include"], "Python.h").exists():
        lacks.append("Python.h is missing")
    needs = "It needs a card from sm_70 on, torch 2.8 or later with its Triton, a C compiler and Python's headers"
    return "; ".join([needs, *lacks]) + "."


def _check_results(device: "torch.device", backend: Backend) -> bool:
    """The backend is asked for by name, so a kernel that fails is reported and does not fall back."""
    return all([_check_matches(device, backend), _check_kernels(device, backend)])


def _check_kernels(device: "torch.device", backend: Backend) -> bool:
    import numpy as np

    from ..backends import kernels_of
    from ..runtime.notes import describe
    from .kernel_checks import all_checks

    healthy = True
    for name, checks in all_checks().items():
        if name not in kernels_of(backend):
            continue
        try:
            errors = [check.error_on(device, backend) for check in checks]
        except Exception as error:
            is_right, verdict = False, f"FAILED: {describe(error)}"
        else:
            is_right = all(error <= check.tolerance for error, check in zip(errors, checks, strict=True))
            verdict = f"{'ok' if is_right else 'WRONG'}: {np.max(errors):.1e} from plain torch"
        click.echo(f"  kernel {name:18} {verdict}")
        healthy &= is_right
    return healthy


def _check_matches(device: "torch.device", backend: Backend) -> bool:
    import numpy as np

    from .. import reference
    from ..api import transfer
    from ..reference.colors import UNSCALED, to_lab
    from ..runtime.notes import describe

    source, example = _pair()
    healthy = True
    for match in MATCHES:
        try:
            with showing_notes(Counter()):
                result = transfer(source.astype(np.float32), example, match=match, device=device, backend=backend)
        except Exception as error:
            healthy, verdict = False, f"FAILED: {describe(error)}"
        else:
            offsets = (to_lab(result) - to_lab(reference.transfer(source, example, match=match))) * UNSCALED
            distance = np.linalg.norm(offsets, axis=2).mean()
            healthy &= bool(distance <= _TOLERANCE)
            verdict = f"{'ok' if distance <= _TOLERANCE else 'WRONG'}: mean Delta E {distance:.1e} from the reference"
        click.echo(f"  {match:12} backend {backend:7} {verdict}")
    return healthy


def _report_search(device: "torch.device") -> None:
    import numpy as np
    import torch

    from ..ops import neighbors
    from ..reference.colors import to_lab
    from ..reference.em import find_neighbors
    from ..reference.palettes import build_palette

    search, (source, example) = neighbors.choose_search(device), _pair()
    click.echo(f"  search outside the fused kernels: {search.name}, as {search.reason}")
    colors, palette = to_lab(source).reshape(-1, 3), build_palette(example, np.ones(example.shape[:2]), 1024)
    exact = np.sort(find_neighbors(colors, palette, 16))
    tensors = [torch.tensor(rows, dtype=torch.float32, device=device) for rows in (colors, palette)]
    for name, engine in {"torch": neighbors.torch_search, search.name: search.engine}.items():
        differing = (np.sort(engine(tensors[0], tensors[1], 16).cpu().numpy()) != exact).any(1).mean()
        click.echo(f"  search {name:6} {differing:.2%} of pixels get other neighbors than in the reference")


def _pair() -> "tuple[np.ndarray, np.ndarray]":
    from .samples import photograph

    return photograph("astronaut")[::11, ::11] / 255, photograph("coffee")[::4, ::4] / 255
