"""``gmmct doctor``."""

import importlib.metadata
import platform
from typing import TYPE_CHECKING

import click

from .. import __version__

if TYPE_CHECKING:
    import torch

_PACKAGES = "torch kornia numpy numba triton faiss-gpu faiss-cpu pillow imagecodecs pillow-heif"
_TOLERANCE = 0.1  # mean Delta E


@click.command()
def doctor() -> int:
    """Show devices and versions, and check each backend and search against the reference."""
    import torch

    click.echo(f"gmmct-torch {__version__}, Python {platform.python_version()}, {platform.platform()}")
    for package in _PACKAGES.split():
        try:
            version = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            version = "not installed"
        click.echo(f"  {package:12} {version}")

    devices = {torch.device("cpu"): f"{platform.machine()}, {torch.get_num_threads()} threads"}
    for index in range(torch.cuda.device_count()):
        card = torch.cuda.get_device_properties(index)
        title = f"{card.name}, sm_{card.major}{card.minor}, {card.total_memory / 1e9:.0f} GB, CUDA {torch.version.cuda}"
        devices[torch.device("cuda", index)] = title
    healthy = []
    for device, title in devices.items():
        click.echo(f"\n{device}: {title}")
        healthy.append(_examine(device))
    if len(devices) == 1:
        cause = "no GPU is visible" if torch.version.cuda else "this build of torch has no CUDA"
        click.echo(f"\ncuda: not available, as {cause}")
    return 0 if all(healthy) else 1


def _examine(device: "torch.device") -> bool:
    import numpy as np
    import torch

    from .. import reference
    from ..api import transfer
    from ..backends import choose_backend
    from ..ops import color, neighbors
    from ..reference import colors as reference_colors
    from .samples import photograph

    choice, search = choose_backend("auto", device), neighbors.choose_search(device)
    click.echo(f"  backend: {choice.backend.name}, as {choice.reason}")
    served = " for the torch backend (numba has its own)" if choice.backend.name == "numba" else ""
    click.echo(f"  search{served}: {search.name}, as {search.reason}")

    source, example = photograph("astronaut")[::11, ::11] / 255, photograph("coffee")[::4, ::4] / 255
    expected, healthy = reference_colors.to_lab(reference.transfer(source, example)), True
    for backend in ("torch", "numba", "triton"):
        try:
            result = transfer(source.astype(np.float32), example, device=device, backend=backend)
        except ValueError as error:
            click.echo(f"  backend {backend:7} does not run: {str(error).rpartition(';')[0]}")
            continue
        offsets = torch.from_numpy(reference_colors.to_lab(result) - expected).flatten(0, 1)
        distance = float(color.unscaled(offsets).norm(dim=1).mean())
        healthy &= distance <= _TOLERANCE
        verdict = "ok" if distance <= _TOLERANCE else "WRONG"
        click.echo(f"  backend {backend:7} {verdict}: mean Delta E {distance:.1e} from the reference")

    colors = reference_colors.to_lab(source).reshape(-1, 3)
    palette = reference.palettes.build_palette(example, np.ones(example.shape[:2]), 1024)
    exact = np.sort(reference.em.find_neighbors(colors, palette, 16))
    tensors = [torch.tensor(each, dtype=torch.float32, device=device) for each in (colors, palette)]
    for name, engine in {"torch": neighbors.torch_search, search.name: search.engine}.items():
        differing = (np.sort(engine(tensors[0], tensors[1], 16).cpu().numpy()) != exact).any(1).mean()
        click.echo(f"  search  {name:7} {differing:.2%} of pixels get other neighbors than in the reference")
    return healthy
