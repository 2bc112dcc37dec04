"""Detail counts against the source's own contrast."""

import numpy as np
import pytest
from helpers import assert_agree, unit
from scipy import ndimage

import gmmct_torch as gmmct
from benchmarks.pairs import blocks
from gmmct_torch import reference
from gmmct_torch.cli.samples import photograph

FADED = {"dark": lambda image: image / 4, "foggy": lambda image: image / 4 + 170}
WAYS = {
    "exact": gmmct.transfer,
    "inexact": lambda *pair, **options: gmmct.transfer(*pair, exact=False, **options),
    "look": lambda *pair, **options: gmmct.fit_look(*pair, **options)(pair[0]),
    "regions": lambda *pair, **options: gmmct.transfer(
        *pair, source_labels=blocks(pair[0], 2), example_labels=blocks(pair[1], 2), **options
    ),
}


def fineness(image):
    gray = image.astype(float).mean(2)
    return np.abs(gray - ndimage.uniform_filter(gray, 3)).mean() / gray.std()


@pytest.mark.parametrize("fade", FADED)
@pytest.mark.parametrize("way", WAYS)
def test_a_faint_copy_regains_its_detail(fade, way):
    truth = photograph("coffee")[::3, ::3]
    result = WAYS[way](np.rint(FADED[fade](truth)).astype(np.uint8), truth, match="distribution")
    assert 0.85 < fineness(result) / fineness(truth) < 1.15


def test_the_reference_does_the_same(source, example):
    dark, options = unit(source) / 4, {"match": "distribution", "iterations": 5}
    assert_agree(gmmct.transfer(dark, example, **options), reference.transfer(dark, example, **options))
