"""What a whole warm call asks of the device."""

import functools

import pytest
import stand_in
import torch

import gmmct_torch as gmmct
from gmmct_torch import functional
from gmmct_torch.backends import choose_backend

STATISTICAL = [{}, {"match": "distribution"}, {"match": "grade", "scene": "different"}]


def count(call):
    choose_backend("auto", torch.device("cuda", 0))
    choose_backend("auto", torch.device("cuda", 0), runs_em=False)
    for _ in range(2):
        with stand_in.counted(runs_kernels=False) as counted:
            call()
    return counted


def of_a_batch(size, side, **options):
    images = torch.rand(2, size, 3, side, side).cuda()
    return count(lambda: gmmct.transfer(*images, **options))


@pytest.mark.parametrize("options", STATISTICAL, ids=str)
def test_a_batch_costs_the_launches_of_one_image(options):
    one, eight = of_a_batch(1, 48, **options), of_a_batch(8, 48, **options)
    assert eight.launches.total() < 1.05 * one.launches.total()
    assert one.uploads == eight.uploads == 0
    # The range of both inputs, whether the source is blank, and how many of a LUT's nodes are in use
    assert 3 <= one.reads == eight.reads == of_a_batch(1, 400, **options).reads <= 4


@pytest.mark.parametrize("size", [1, 70])
def test_a_grade_takes_at_most_400_launches(size):
    assert of_a_batch(size, 32, match="grade", scene="different").launches.total() <= 400


@pytest.mark.parametrize("options", STATISTICAL, ids=str)
def test_masks_keep_the_reads_few(options):
    images, masks = torch.rand(2, 5, 3, 40, 40).cuda(), torch.rand(2, 5, 40, 40)
    for index in range(5):
        masks[:, index, :index] = 0
    masks = masks.cuda()
    assert count(lambda: gmmct.transfer(*images, source_mask=masks[0], example_mask=masks[1], **options)).reads <= 9


def test_a_table_is_one_kernel(source, example):
    look = gmmct.fit_look(source, example, match="grade", device="cpu").cuda()
    pixels = torch.from_numpy(source).permute(2, 0, 1).cuda()
    assert dict(count(lambda: look(pixels)).launches) == {"triton apply_lut_kernel": 1}


def test_following_uploads_a_frame_once(source):
    frame = source.repeat(8, 0).repeat(8, 1)
    results = gmmct.transfer_frames(iter([frame] * 3), frame, follow=True, backend="torch")
    next(results)
    with stand_in.counted() as counted:
        next(results)
    assert frame.nbytes <= counted.uploaded_bytes < 1.5 * frame.nbytes


@pytest.mark.parametrize(
    "options", [*STATISTICAL, {"exact": False}, {"match": "distribution", "exact": False}], ids=str
)
@pytest.mark.parametrize("strength", [0.5, "tensor"])
def test_a_warm_layer_never_waits_for_the_device(options, strength, example):
    layer, images = gmmct.ColorTransfer(example, **options).cuda(), torch.rand(3, 3, 24, 24).cuda()
    strength = torch.rand(3).cuda() if strength == "tensor" else strength
    layer(images[:1, :, :4, :4], strength=0.0)
    assert count(lambda: layer(images, strength=strength)).waits == 0


@pytest.mark.parametrize("exact", [True, False])
def test_functional_never_waits_for_the_device(exact):
    images, masks = torch.rand(2, 2, 3, 40, 40).cuda(), torch.rand(2, 2, 1, 40, 40).cuda()

    def call():
        return functional.transfer(images[0], functional.palette(images[1], mask=masks[1]), mask=masks[0], exact=exact)

    assert count(call).waits == 0


def test_an_inexact_batch_takes_at_most_30_launches(example):
    images = torch.rand(32, 3, 72, 72).cuda()
    layer = gmmct.ColorTransfer(example, exact=False).cuda()
    augment = gmmct.RandomColorTransfer([example, example[::-1]], p=1.0).cuda()
    for each in (layer, augment):
        counted = count(functools.partial(each, images))
        assert counted.launches.total() <= 30 and counted.reads == 0, counted


def test_an_iteration_takes_two_launches():
    assert of_a_batch(2, 24, iterations=21).launches.total() - of_a_batch(2, 24, iterations=11).launches.total() == 20
