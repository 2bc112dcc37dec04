"""The EM's state on the CPU, laid out in tiles for the fused sweep."""

import math

import numpy as np
import torch
from torch import Tensor

from ...ops import neighbors
from ...ops.constants import MOST_MISS
from ...paper import Problem
from ...runtime import chunks, limits
from . import grouping, sorting, sweep
from .memory import aligned
from .prediction import Trends
from .rows import floats
from .runtime import keep_freed_memory, parallel_map
from .simd import LANES, PIXELS, Floats, Indices

_TILE_PIXELS = 512 * LANES
"""Larger tiles hold more pixels of like color, so their groups' lists are shorter; smaller ones stay in the cache. The
cut depends on the image's size alone, which makes results repeat bit for bit."""
_TILE_WIDTH = 256

_TILES_PER_JOB = 4
"""So many tiles are sorted and searched in one job, so that the Python around the kernels takes little time."""


def _cut_tiles(batch: int, height: int, width: int, mass: Floats) -> np.ndarray:
    """Cut a batch into tiles, and leave out those where no pixel has ``mass`` ``(B, H, W)``.

    Here and below, ``mass`` has size 0 if there is no mask.
    """
    across = -(-width // max(_TILE_WIDTH, _TILE_PIXELS // height))
    columns = PIXELS * -(-width // (PIXELS * across))  # whole vectors
    down = -(-height // (_TILE_PIXELS // columns))
    rows = -(-height // down)
    image, top, left = np.mgrid[:batch, 0:height:rows, 0:width:columns].reshape(3, -1)
    tiles = np.zeros(len(image), sweep.TILE)
    tiles["image"], tiles["top"], tiles["left"] = image, top, left
    tiles["bottom"], tiles["right"] = np.minimum(top + rows, height), np.minimum(left + columns, width)
    pixel_counts = (tiles["bottom"] - top) * (tiles["right"] - left)
    if mass.size:
        in_rows = np.add.reduceat(mass > 0, range(0, width, columns), axis=2, dtype=np.int32)
        pixel_counts = np.add.reduceat(in_rows, range(0, height, rows), axis=1).ravel()
    tiles["groups"] = -(-pixel_counts // LANES)
    tiles["first_group"] = np.cumsum(tiles["groups"]) - tiles["groups"]
    return tiles[pixel_counts > 0]


def _groups_of(tiles: np.ndarray) -> slice:
    """Return the share of some consecutive ``tiles`` in the arrays of ``sweep.Groups``."""
    return slice(tiles["first_group"][0], tiles["first_group"][-1] + tiles["groups"][-1])


def _empty(*shape: int) -> Floats:
    size = math.prod(shape)
    return aligned(np.empty(size + LANES, np.float32)).reshape(shape)


def _zeros(*shape: int) -> Floats:
    size = math.prod(shape)
    return aligned(np.zeros(size + 2 * LANES, np.float32))[:size].reshape(shape)  # A load may overhang.


class Mixture:
    """The state ``(B, H, W, 4)`` holds the displacements. Each step sets a selected pixel's fourth channel to 1."""

    def __init__(self, problem: Problem, search: str) -> None:
        batch, _, height, self._width = problem.colors.shape
        keep_freed_memory(limits.transfer_bytes(batch * height * self._width, "numba", problem.neighbors))
        self._settings = float(problem.alpha), float(problem.mu), problem.kernel_size
        self._palette = floats(problem.palette)
        mass = np.empty((batch, 0, 0), np.float32) if problem.mass is None else floats(problem.mass[:, 0])
        self._tiles = _cut_tiles(batch, height, self._width, mass)
        self._shape = batch, height, self._width + -self._width % PIXELS, 4
        self._state, self._spare = _zeros(2, *self._shape)
        self._groups = self._group(problem, mass, search)
        self._tile_sums = np.empty((len(self._groups.reached), 2), np.float32)
        self._log_sums = np.zeros(self._palette.shape[:2], np.float32)  # that the last sweep has found
        self._has_underflown = np.zeros(batch, bool)
        self._iterations = 0
        self._sweep(np.full(batch, sweep.FIRST_SUMS), self._log_sums)
        most_miss = MOST_MISS if problem.may_predict else -math.inf  # With -inf, no prediction is trusted.
        self._trends = Trends(self._log_sums, most_miss)

    def step(self) -> None:
        """Run one iteration: in one walk through the lists if an image's predictions are trusted, and else in two."""
        is_one_walk = self._trends.are_trusted
        two_walks = sweep.FIRST_STEP if self._iterations == 0 else sweep.STEP
        has_any_underflown = self._sweep(np.where(is_one_walk, sweep.ONE_WALK, two_walks), self._trends.predicted)
        self._state, self._spare = self._spare, self._state
        self._iterations += 1

        if has_any_underflown:
            # Sum again at a safe scale. The sound images keep their first sums, so that none depends on its batch.
            is_sound, first_sums = ~self._has_underflown, self._log_sums.copy()
            self._sweep(np.full(len(first_sums), sweep.SUMS), first_sums)
            self._log_sums[is_sound] = first_sums[is_sound]
            is_one_walk = is_one_walk & is_sound
        # A single walk through the lists finds the sums from before its move, and a second one those after it.
        self._trends.add(self._log_sums, self._iterations, are_behind=is_one_walk)

    def displacement(self) -> Tensor:
        return torch.from_numpy(self._state)[:, :, : self._width, :3].permute(0, 3, 1, 2)

    def variance(self) -> Tensor:
        variances = np.zeros(self._shape[:3], np.float32)
        for tile in self._tiles:
            share = slice(tile["first_group"], tile["first_group"] + tile["groups"])
            variances[tile["image"]].put(self._groups.positions[share], self._groups.variances[share])
        return torch.from_numpy(variances)[:, :, : self._width]

    def _group(self, problem: Problem, mass: Floats, search: str) -> sweep.Groups:
        """Sort each tile's pixels into groups, and find the groups' neighbors."""
        lab = floats(problem.colors)
        palette_size = self._palette.shape[1]
        trees = [grouping.tree_of(palette) for palette in self._palette]
        count = self._tiles["groups"].sum()
        block = _empty(6, count, LANES)  # As one block they get huge pages, which are far quicker to touch.
        colors = block[:3].reshape(count, 3, LANES)
        masses, variances, positions = block[3], block[4], block[5].view(np.uint32)
        bounds = np.zeros(count + 1, np.int64)
        ends = bounds[1:]

        def group(tiles: np.ndarray) -> Indices:
            image, share = tiles["image"][0], _groups_of(tiles)
            variances[share] = problem.variance
            sorting.sort_tiles(tiles, lab[image], mass[image], self._shape[2], positions, colors, masses)
            if search != "faiss":
                return grouping.search(colors[share], trees[image], problem.neighbors, ends[share])
            rows = torch.from_numpy(colors[share]).mT.reshape(-1, 3)
            found = neighbors.nearest(rows, problem.palette[image], problem.neighbors, search)
            return grouping.unite(found.view(-1, LANES, problem.neighbors).numpy(), palette_size, ends[share])

        jobs = [self._tiles[run] for run in chunks.runs(self._tiles["image"].tolist(), _TILES_PER_JOB)]
        parts = list(map(group, jobs)) if search == "faiss" else parallel_map(group, jobs)  # FAISS has its own threads.
        for share in map(_groups_of, jobs):  # Each job has counted its entries from 0.
            ends[share] += bounds[share.start]
        entries = np.concatenate(parts) if parts else np.empty(0, grouping.entry_type(palette_size))
        reached = sweep.list_reached(self._tiles, bounds, entries, palette_size)
        return sweep.Groups(positions, colors, masses, variances, bounds, entries, reached)

    def _sweep(self, modes: np.ndarray, denominators: Floats) -> bool:
        """Sweep each image in its mode ``(B,)``, and tell whether any image ``_has_underflown``.

        A step divides by ``denominators`` ``(B, K)``, and the other modes ignore them. The sums that the sweep finds
        are left in ``_log_sums``. Both are logarithms in base 2.
        """
        next_tile = np.zeros(1, np.int64)
        layout = next_tile, self._tiles, self._groups, self._palette, denominators
        images = self._state, self._spare, self._width
        threads = range(min(torch.get_num_threads(), len(self._tiles)))
        parallel_map(lambda _: sweep.sweep(modes, *layout, *images, self._settings, self._tile_sums), threads)
        parts = self._tiles, self._groups.reached, self._tile_sums
        return bool(sweep.merge_sums(*parts, self._log_sums, self._has_underflown))
