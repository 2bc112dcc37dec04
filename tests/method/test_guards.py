"""What keeps a fit from running away where it has little to go by."""

import numpy as np
import torch
from helpers import delta_e
from scipy import ndimage

import gmmct_torch as gmmct
from benchmarks.pairs import blocks
from gmmct_torch.method.clips.following import Follower
from gmmct_torch.method.correspondence import Pairs
from gmmct_torch.ops import luts


def test_one_lut_for_regions_adds_no_color_that_the_example_lacks(source, example):
    gray = example.mean(2).astype(np.uint8)
    labels = {"source_labels": blocks(source, 2), "example_labels": blocks(gray, 2)}
    lut = gmmct.fit_look(source, gray, match="grade", scene="different", **labels).table
    assert (lut.amax(3) - lut.amin(3)).max() < 0.02


def test_the_mixed_pixels_of_an_edge_leave_no_rim_between_regions():
    is_left = np.arange(240) < 121
    labels, share = np.tile(np.uint8(is_left), (160, 1)), ndimage.gaussian_filter1d(np.float32(is_left), 1.0)[:, None]
    grain = np.random.default_rng(0).normal(0, 0.004, (160, 240, 3))
    source, example = (
        np.float32(share * np.array(left) + (1 - share) * np.array(right) + grain)
        for left, right in (((0.8, 0.85, 0.9), (0.15, 0.2, 0.1)), ((0.15, 0.15, 0.4), (0.7, 0.5, 0.2)))
    )
    result = gmmct.transfer(
        source, example, match="grade", scene="different", source_labels=labels, example_labels=labels
    )
    line = result.mean(0)
    mixed = np.float32(share * line[60] + (1 - share) * line[180])
    assert delta_e(line[None], mixed[None]).max() < 9  # It is 13 if all pixels count alike.


def test_following_moves_unseen_colors_no_farther_than_the_seen_ones():
    rgb = 0.45 + 0.1 * torch.rand(1, 2048, 3, dtype=torch.float64)
    pairs = Pairs(torch.rand(1, 2048, 2), rgb, 0.5 + 1.8 * (rgb - 0.5), (False,))
    nodes = luts.identity(33, rgb)
    moves = (Follower(nodes[None], None)._fit(pairs) - nodes).norm(dim=4)
    assert 0.9 < moves.max() / (pairs.example - rgb).norm(dim=2).max() < 1.5
