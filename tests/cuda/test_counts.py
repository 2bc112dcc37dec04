"""What a whole warm call asks of the device."""

import pytest
import stand_in
import torch

import gmmct_torch as gmmct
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
    # The range of both inputs, whether the source is blank, and the lengths of up to two lists
    assert 3 <= one.reads == eight.reads == of_a_batch(1, 400, **options).reads <= 5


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
    assert dict(count(lambda: look(pixels)).launches) == {"triton apply_table": 1}


def test_following_uploads_a_frame_once(source):
    frame = source.repeat(8, 0).repeat(8, 1)
    results = gmmct.transfer_frames(iter([frame] * 3), frame, follow=True, backend="torch")
    next(results)
    with stand_in.counted() as counted:
        next(results)
    assert frame.nbytes <= counted.uploaded_bytes < 1.5 * frame.nbytes
