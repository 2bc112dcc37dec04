"""A new match is one class and one line, and then works behind every door."""

import numpy as np
import pytest
import torch
from helpers import delta_e, tensor

import gmmct_torch as gmmct
from benchmarks.pairs import blocks
from gmmct_torch import config
from gmmct_torch.method.color_map import ColorMap
from gmmct_torch.method.examples import Examples
from gmmct_torch.method.match import Match
from gmmct_torch.ops import color, luts


class MeanColor(Match):
    """It shifts RGB to the example's mean."""

    keeps = ("mean_color",)

    def prepare(self, pictures):
        rgb = color.to_unit(pictures.samples(256))
        return [Examples(color.rows_to_lab(rgb), {"mean_color": rgb.mean(1)})]

    def fit(self, frames, examples, strengths, labels=None):
        rgb = torch.cat([color.to_unit(each.samples(256)).reshape(len(examples), -1, 3) for each in frames], 1)
        shift = examples.kept["mean_color"] - rgb.mean(1)
        return ColorMap(luts.identity(17, rgb) + shift.view(-1, 1, 1, 1, 3)).weakened(strengths)


@pytest.fixture(autouse=True)
def _the_one_line(monkeypatch):
    monkeypatch.setitem(config.MATCHES, "mean", config.MatchEntry(f"{__name__}:MeanColor"))


@pytest.fixture
def pair(source, example):
    return tensor(source) * 0.3 + 0.35, tensor(example)


def test_it_serves_transfer(pair):
    result = gmmct.transfer(*pair, match="mean")
    assert (result.mean((1, 2)) - pair[1].mean((1, 2))).abs().max() < 0.03
    half = gmmct.transfer(*pair, match="mean", strength=0.5)
    assert delta_e(half, pair[0]).mean() == pytest.approx(delta_e(result, pair[0]).mean() / 2, rel=0.05)
    assert torch.equal(next(gmmct.transfer_steps(*pair, match="mean")).image, result)
    labels = {"source_labels": blocks(pair[0][0], 2), "example_labels": 1 - blocks(pair[1][0], 2)}
    assert delta_e(gmmct.transfer(*pair, match="mean", **labels), result).mean() > 1


def test_it_serves_the_layers_and_their_checkpoints(pair):
    expected, blank = gmmct.transfer(*pair, match="mean"), gmmct.ColorTransfer(match="mean")
    blank.load_state_dict(gmmct.ColorTransfer(pair[1], match="mean").state_dict())
    assert torch.equal(blank(pair[0]), expected)
    assert torch.equal(torch.compile(blank, fullgraph=True, backend="eager")(pair[0]), expected)
    clip = gmmct.RandomColorTransfer(pair[1], p=1, strength=1, match="mean")(pair[0].expand(1, 2, -1, -1, -1))
    assert np.allclose(clip[0, 1], expected, atol=1e-4)


def test_it_serves_a_look(pair, tmp_path):
    gmmct.fit_look(*pair, match="mean").save(tmp_path / "mean.look")
    assert torch.equal(gmmct.Look.load(tmp_path / "mean.look")(pair[0]), gmmct.transfer(*pair, match="mean"))
