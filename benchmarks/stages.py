"""The default transfer, timed stage by stage."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from gmmct_torch import Config, reference
from gmmct_torch.backends import operators
from gmmct_torch.method import em
from gmmct_torch.method.nearest.exact import ExactNearest
from gmmct_torch.pictures.picture import Picture
from gmmct_torch.reference import colors as reference_colors
from gmmct_torch.runtime import context

from .pairs import Pair
from .timing import Runner, timed


def stage_seconds(runner: Runner, pair: Pair) -> dict[str, float]:
    config, seconds = Config(), {}

    def stage(name: str, function: Callable[[], Any]) -> Any:
        seconds[name], result = timed(function)
        return result

    if runner.backend == "reference":
        mass, example_mass = np.ones(pair.source.shape[:2]), np.ones(pair.example.shape[:2])
        lab = stage("to Lab", lambda: reference_colors.to_lab(pair.source / 255))
        palette = stage(
            "palette",
            lambda: reference.palettes.nearest_palette(
                pair.example / 255, example_mass, config, pair.source / 255, mass
            ),
        )
        found = stage("search", lambda: reference.em.find_neighbors(lab.reshape(-1, 3), palette, config.neighbors))
        last = stage("loop", lambda: deque(reference.em.iterate(lab, mass, palette, found, config), 1))
        stage("to RGB", lambda: reference_colors.to_rgb(last[0][0]))
        return seconds

    source, example = runner.place(pair.source)[None], runner.place(pair.example)
    with torch.no_grad(), context.using(backend=runner.backend):
        lab = stage("to Lab", lambda: operators.to_lab(source))
        match = ExactNearest(config)
        palettes = stage(
            "palette", lambda: match.palettes_for(Picture(source), next(match.prepare(Picture(example[None]))))
        )
        mixture = stage("search", lambda: em.start(lab, None, palettes, config))
        moves = stage("loop", lambda: em.run(mixture, config.iterations))
        stage("to RGB", lambda: operators.to_rgb(lab + moves, source))
    return seconds
