"""The EM loop, written once, over a backend's step."""

import dataclasses
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..backends.interface import Backend, Problem
from ..config import Config
from ..runtime import chunks
from ..runtime.progress import counted


class EM:
    """The mixtures of a batch: Lab ``colors`` ``(B, 3, H, W)``, each image with a palette ``(K, 3)``."""

    def __init__(
        self, colors: Tensor, mass: Tensor | None, palettes: Sequence[Tensor], config: Config, backend: Backend
    ) -> None:
        self.iteration = 0
        self._mass, self._pixels = mass, colors[0, 0].numel()

        self._mixtures = []
        for run in chunks.runs([len(palette) for palette in palettes]):  # A tiny example has a shorter palette.
            palette = torch.stack(list(palettes[run])).to(colors.dtype)
            neighbors = min(config.neighbors, palette.shape[1])
            problem = Problem(
                colors=colors[run],
                mass=None if mass is None else mass[run],
                palette=palette,
                neighbors=neighbors,
                variance=config.initial_variance,
                alpha=config.alpha,
                mu=config.mu,
                kernel_size=config.kernel_size,
            )
            self._mixtures.append(backend.start(problem))

    def step(self) -> None:
        for mixture in self._mixtures:
            mixture.step()
        self.iteration += 1

    def displacement(self) -> Tensor:
        """``X - S``, which the next step may overwrite."""
        return chunks.join([mixture.displacement() for mixture in self._mixtures])

    def nll(self) -> Tensor:
        """Eq. 2 for each image, over the palette colors that some pixel reaches."""
        densities = [mixture.log_density() for mixture in self._mixtures]
        total = torch.cat([density.nan_to_num(neginf=0.0).sum(1) for density in densities])
        reached = torch.cat([density.isfinite().sum(1) for density in densities]).to(total.dtype)
        log_mass = math.log(self._pixels) if self._mass is None else self._mass.sum((1, 2, 3)).log()
        return reached * (log_mass + 1.5 * math.log(2 * math.pi)) - total


def move_colors(
    lab: Tensor, mass: Tensor | None, palette: Tensor, config: Config, backend: Backend, progress: bool
) -> Tensor:
    """The EM's displacement of colors that are laid out as an image but are no neighbors in space."""
    mixture = EM(lab, mass, [palette], dataclasses.replace(config, mu=0), backend)
    for _ in counted(config.iterations, progress):
        mixture.step()
    return mixture.displacement().to(lab.dtype)


def share_covered(config: Config, iteration: int) -> float:
    """The share of the way to a fixed target that ``iteration`` steps of Eq. 9 cover."""
    return 1 - (1 - config.alpha) ** iteration
