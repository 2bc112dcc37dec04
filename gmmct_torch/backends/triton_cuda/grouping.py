"""Sort pixels by color into groups of 32, on the device, and list each group's neighbors.

Pixels of like color have nearly the same neighbors, so a group keeps one list: their union. An *entry*
is ``palette index << 32 | lanes``, where the index counts through the whole batch's palettes.
"""

from dataclasses import dataclass

import torch
import triton
from torch import Tensor
from torch.nn import functional

from ...ops import neighbors
from ..interface import Problem
from . import search_kernels
from .launch import on_device_of, tile

LANES = 32
MOST_COLORS, MOST_NEIGHBORS = 4096, 32
"""The kernels' own search walks the whole palette in every warp, and keeps the neighbors in registers."""


@dataclass(frozen=True)
class Groups:
    positions: Tensor  # (slots,): a pixel's place in the flat batch, or -1 in a spare lane
    colors: Tensor  # (3, slots)
    log_masses: Tensor | None  # (slots,), base 2
    starts: Tensor  # (groups + 1,): where each group's entries begin
    entries: Tensor


def group_pixels(problem: Problem, search: str) -> Groups:
    is_small = problem.palette.shape[1] <= MOST_COLORS and problem.neighbors <= MOST_NEIGHBORS
    return group_in_kernels(problem) if is_small and search != "faiss" else group_by_search(problem, search)


def group_in_kernels(problem: Problem) -> Groups:
    """The whole batch at once, with one read of the device."""
    lab, palette = problem.colors.float().contiguous(), problem.palette.float().contiguous()
    mass = None if problem.mass is None else problem.mass.float().contiguous()
    batch, pixels = len(lab), lab[0, 0].numel()
    count = batch * triton.cdiv(pixels, LANES)
    slots, sizes = count * LANES, (count, pixels, palette.shape[1], problem.neighbors)
    ranks = triton.next_power_of_2(problem.neighbors)
    groups_at_once, block = tile(count, 1, 32), tile(batch * pixels, 256, 1 << 16)
    grid, shape = (triton.cdiv(count, groups_at_once),), (ranks, groups_at_once)

    codes = lab.new_empty((batch, pixels), dtype=torch.int32)
    positions = lab.new_empty(slots, dtype=torch.int32 if slots < 1 << 31 else torch.int64)
    colors, log_masses = lab.new_empty(3, slots), None if mass is None else lab.new_empty(slots)
    found = lab.new_empty((problem.neighbors, slots), dtype=torch.int16)
    starts = lab.new_zeros(count + 1, dtype=torch.int64)
    with on_device_of(lab):
        blocks = (triton.cdiv(codes.numel(), block),)
        search_kernels.morton_codes[blocks](lab, mass, codes, codes.numel(), pixels, block)
        arrays = lab, mass, codes.argsort(dim=1, stable=True), palette, positions, colors, log_masses, found
        search_kernels.search[grid](*arrays, *sizes, *shape, tile(palette.shape[1], 1, 256), num_warps=1)
        # The first run only counts each group's entries, and the second writes them.
        search_kernels.unite[grid](found, starts, None, *sizes, *shape, num_warps=1)
        entries = starts.new_empty(int(starts.cumsum_(0)[-1]))
        search_kernels.unite[grid](found, starts, entries, *sizes, *shape, num_warps=1)
    return Groups(positions, colors, log_masses, starts, entries)


def group_by_search(problem: Problem, search: str = "auto") -> Groups:
    """Image by image, with FAISS or the torch search. It also serves what is too large for the kernels."""
    positions, colors, log_masses, counts, entries = [], [], [], [], []
    run = max(1, neighbors.most_colors(problem.neighbors, problem.colors.device) // LANES) * LANES
    for image, (lab, palette) in enumerate(zip(problem.colors.flatten(2), problem.palette, strict=True)):
        mass = None if problem.mass is None else problem.mass[image].flatten()
        order = _morton_codes(lab).argsort(stable=True)
        if mass is not None:
            order = order[mass[order] > 0]
        for pixels in order.split(run) if len(order) else ():
            padding = 0, -len(pixels) % LANES
            sorted_colors = lab[:, pixels].float()
            found = neighbors.nearest(sorted_colors.T, palette, problem.neighbors, search)
            count, entry = _unite(functional.pad(found + image * len(palette), (0, 0, *padding), value=-1))
            log_mass = torch.zeros_like(sorted_colors[0]) if mass is None else mass[pixels].float().log2()
            positions.append(functional.pad(pixels + image * lab.shape[1], padding, value=-1))
            colors.append(functional.pad(sorted_colors, padding))
            log_masses.append(functional.pad(log_mass, padding))
            counts.append(count)
            entries.append(entry)
    starts = functional.pad(torch.cat(counts).cumsum(0), (1, 0))
    return Groups(torch.cat(positions), torch.cat(colors, 1), torch.cat(log_masses), starts, torch.cat(entries))


def _morton_codes(lab: Tensor) -> Tensor:
    codes = torch.zeros_like(lab[0], dtype=torch.int32)
    for channel, least in zip(lab, (0, -128, -128), strict=True):
        bits = ((channel - least) * 4).clamp(0, 1023).int()
        for shift, keep in ((16, 0x030000FF), (8, 0x0300F00F), (4, 0x030C30C3), (2, 0x09249249)):
            bits = (bits | bits << shift) & keep  # moves bit i toward bit 3 i
        codes = codes << 1 | bits
    return codes


def _unite(found: Tensor) -> tuple[Tensor, Tensor]:
    """From each slot's neighbors (-1 in spare lanes) to each group's number of entries, and the entries."""
    indices, places = found.view(-1, LANES * found.shape[1]).sort(1)
    is_last = functional.pad(indices[:, 1:] != indices[:, :-1], (0, 1), value=True) & (indices >= 0)
    # A lane names an index once, so adding the lanes' bits is the same as joining them.
    running = ((indices >= 0).long() << places // found.shape[1]).flatten().cumsum(0)[is_last.flatten()]
    return is_last.sum(1), indices[is_last].long() << LANES | functional.pad(running, (1, 0)).diff()
