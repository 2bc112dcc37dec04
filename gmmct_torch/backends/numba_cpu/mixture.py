"""The EM's state on the CPU, laid out in tiles for the fused sweep."""

import math

import numpy as np
import torch
from torch import Tensor

from ...ops import neighbors
from ...ops.constants import MOST_MISS
from ...paper import Problem
from . import grouping, sweep
from .memory import aligned
from .posteriors import NEVER
from .prediction import Trends
from .rows import floats
from .runtime import parallel_map
from .simd import LANES, PIXELS, Floats, Indices

# Larger tiles hold more pixels of like color, so their groups' lists are shorter; smaller ones stay
# in the cache. The cut depends on the image's size alone, which makes results repeat bit for bit.
_TILE_PIXELS = 1 << 14
_TILE_WIDTH = 256

# A step sums at a fixed scale, and ``exp2`` stops falling at 2 ** -100. Below this, which photographs
# reach only before the first step, that could show, and the sums are taken again.
_LEAST_PLAIN_LOG_SUM = -55


def _cut_tiles(batch: int, height: int, width: int) -> np.ndarray:
    across = -(-width // max(_TILE_WIDTH, _TILE_PIXELS // height))
    columns = PIXELS * -(-width // (PIXELS * across))  # whole vectors
    down = -(-height // (_TILE_PIXELS // columns))
    rows = -(-height // down)
    image, top, left = np.mgrid[:batch, 0:height:rows, 0:width:columns].reshape(3, -1)
    tiles = np.zeros(len(image), sweep.TILE)
    tiles["image"], tiles["top"], tiles["left"] = image, top, left
    tiles["bottom"], tiles["right"] = np.minimum(top + rows, height), np.minimum(left + columns, width)
    tiles["groups"] = -(-(tiles["bottom"] - top) * (tiles["right"] - left) // LANES)
    tiles["first_group"] = _starts(tiles["groups"])
    return tiles


def _starts(lengths: np.ndarray | list[int]) -> np.ndarray:
    return np.cumsum(lengths) - lengths


def _zeros(*shape: int) -> Floats:
    size = math.prod(shape)
    return aligned(np.zeros(size + 2 * LANES, np.float32))[:size].reshape(shape)  # A load may overhang.


class Mixture:
    def __init__(self, problem: Problem, search: str) -> None:
        batch, _, height, self._width = problem.colors.shape
        self._step = float(problem.alpha), float(problem.mu), problem.kernel_size
        self._palette = floats(problem.palette)
        self._tiles = _cut_tiles(batch, height, self._width)
        self._shape = batch, height, self._width + -self._width % PIXELS, 4
        self._state = _zeros(*self._shape)
        self._groups = self._group(problem, search)
        self._spare = _zeros(*self._shape)  # Its pages are not touched before the first step.
        self._tile_sums = np.empty((len(self._groups.reached), 2), np.float32)
        self._log_sums = np.zeros(self._palette.shape[:2], np.float32)
        self._trends, self._iteration = Trends(self._sweep(sweep.SUMS), MOST_MISS if problem.may_predict else -1.0), 0

    def step(self) -> None:
        is_one_walk = self._trends.hold
        self._log_sums = self._trends.at(self._iteration)
        found = self._sweep(np.where(is_one_walk, sweep.ONE_WALK, sweep.STEP if self._iteration else sweep.FIRST_STEP))
        self._state, self._spare, self._iteration = self._spare, self._state, self._iteration + 1

        scales = self._log_sums * is_one_walk[:, None]
        has_underflown = np.asarray(((found - scales < _LEAST_PLAIN_LOG_SUM) & (found > -np.inf)).any(1))
        if has_underflown.any():
            found = np.where(has_underflown[:, None], self._sweep(sweep.SUMS), found)
        self._trends.add(found, self._iteration - (is_one_walk & ~has_underflown))

    def displacement(self) -> Tensor:
        return torch.from_numpy(self._state)[:, :, : self._width, :3].permute(0, 3, 1, 2)

    def variance(self) -> Tensor:
        variances = np.zeros(self._shape[:3], np.float32)
        for tile in self._tiles:
            share = slice(tile["first_group"], tile["first_group"] + tile["groups"])
            variances[tile["image"]].put(self._groups.positions[share], self._groups.variances[share])
        return torch.from_numpy(variances)[:, :, : self._width]

    def _group(self, problem: Problem, search: str) -> sweep.Groups:
        tiles, lab = self._tiles, floats(problem.colors)
        trees = grouping.trees_of(self._palette)
        mass = np.empty((len(lab), 0, 0), np.float32) if problem.mass is None else floats(problem.mass[:, 0])
        count = tiles["groups"].sum()
        positions, ends = np.empty((count, LANES), np.uint32), np.empty(count, np.uint32)
        colors = _zeros(count, 3, LANES)
        masses, variances = _zeros(2, count, LANES)

        def group(tile: np.void) -> tuple[int, Indices, Indices]:
            image, bounds = tile["image"], (tile["top"], tile["bottom"], tile["left"], tile["right"])
            share = slice(tile["first_group"], tile["first_group"] + tile["groups"])
            variances[share] = problem.variance
            outputs = positions[share], colors[share], masses[share]
            groups = grouping.sort_tile(lab[image], mass[image], bounds, self._state[image], *outputs)
            if search == "faiss" and groups:
                rows = torch.from_numpy(colors[share][:groups]).mT.reshape(-1, 3)
                found = neighbors.nearest(rows, problem.palette[image], problem.neighbors, search)
                entries = grouping.unite(found.view(groups, LANES, -1).numpy(), ends[share])
            else:
                entries = grouping.search(colors[share][:groups], trees[image], problem.neighbors, ends[share])
            return groups, *grouping.renumber(entries, self._palette.shape[1])

        # FAISS brings its own threads.
        grouped = list(map(group, tiles)) if search == "faiss" else parallel_map(group, list(tiles))
        tiles["groups"], entries, reached = zip(*grouped, strict=True)
        tiles["colors"] = [len(listed) for listed in reached]
        tiles["first_color"] = _starts(tiles["colors"])
        tiles["first_entry"] = _starts([len(listed) for listed in entries])
        lists = np.concatenate(entries), np.concatenate(reached)
        return sweep.Groups(positions, colors, masses, variances, ends, *lists)

    def _sweep(self, modes: int | np.ndarray) -> Floats:
        modes = np.full(len(self._palette), modes, np.int64)
        next_tile = np.zeros(1, np.int64)
        layout = next_tile, self._tiles, self._groups, self._palette, self._log_sums
        images = self._state, self._spare, self._width
        threads = range(min(torch.get_num_threads(), len(self._tiles)))
        parallel_map(lambda _: sweep.sweep(modes, *layout, *images, self._step, self._tile_sums), threads)
        sums, scales = np.zeros(self._log_sums.shape), np.full(self._log_sums.shape, NEVER, np.float32)
        sweep.merge_sums(self._tiles, self._groups.reached, self._tile_sums, sums, scales)
        with np.errstate(divide="ignore"):  # minus infinity if unreached
            return np.asarray(scales + np.log2(sums), np.float32)
