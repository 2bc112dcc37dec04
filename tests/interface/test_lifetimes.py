"""A call lets go of each copy of the pixels before it makes the next, and can be cancelled between its parts."""

import weakref

import pytest
import torch
from helpers import MATCHES

import gmmct_torch as gmmct
from benchmarks.pairs import blocks
from gmmct_torch.method.batches import Batches
from gmmct_torch.pictures.picture import Picture
from gmmct_torch.runtime import context


@pytest.fixture
def copies(monkeypatch):
    """Weak references to the pixels of the pictures that a watched method of ``Picture`` has returned."""
    references = []

    def watch(name, make):
        def watched(self, *args):
            picture = make(self, *args)
            if picture is not self:
                references.append(weakref.ref(picture.pixels))
            return picture

        monkeypatch.setattr(Picture, name, watched)
        return lambda: sum(reference() is not None for reference in references)

    return watch


@pytest.mark.parametrize("match", MATCHES)
def test_the_gathered_images_are_gone_before_the_result_is_put_together(match, copies, monkeypatch):
    count_alive, alive, assemble = copies("select", Picture.select), [], Batches.assemble
    monkeypatch.setattr(Batches, "assemble", lambda *args: alive.append(count_alive()) or assemble(*args))
    strengths = torch.tensor([1.0, 0, 1])
    gmmct.transfer(torch.rand(3, 3, 9, 9), torch.rand(3, 9, 9), strength=strengths, match=match, exact=False)
    assert alive == [0]


def test_one_source_of_a_list_is_on_the_device_at_a_time(copies):
    alive = []

    def upload(picture, device):
        alive.append(count_alive())
        return picture.map(torch.clone)

    layer = gmmct.ColorTransfer(torch.rand(3, 9, 9), match="grade", exact=False)
    count_alive = copies("to", upload)
    layer([torch.rand(3, 9, 9)] * 3)
    assert alive == [0, 0, 0]


def test_a_quick_transfer_can_be_cancelled_between_large_regions():
    source, example, chances = torch.rand(3, 400, 400), torch.rand(3, 64, 64), []
    labels = {"source_labels": blocks(source[0], 2), "example_labels": blocks(example[0], 2)}
    with context.using(on_step=lambda: chances.append(1)):
        gmmct.transfer(source, example, exact=False, **labels)
    assert len(chances) >= len(set(labels["source_labels"].flatten().tolist())) > 1
