"""The augmentation among torchvision's own transforms and types. ``.ci/other-torch oldest`` has it installed."""

import pytest
import torch
from helpers import tensor
from PIL import Image

import gmmct_torch as gmmct

tv_tensors = pytest.importorskip("torchvision.tv_tensors")
v2 = pytest.importorskip("torchvision.transforms.v2")


@pytest.fixture
def augment(example):
    return gmmct.RandomColorTransfer([example], p=1.0)


@pytest.mark.parametrize("kind", [Image.fromarray, lambda pixels: tv_tensors.Image(tensor(pixels))], ids=["PIL", "tv"])
def test_compose_changes_only_the_colors(kind, augment, source):
    mask = tv_tensors.Mask(torch.from_numpy(source > 99).permute(2, 0, 1).byte())
    boxes = tv_tensors.BoundingBoxes([[1, 2, 9, 8]], format="XYXY", canvas_size=source.shape[:2])
    (image, target), (plain_image, plain_target) = (
        v2.Compose([v2.RandomHorizontalFlip(1.0), *middle, v2.ToImage()])(kind(source), {"masks": mask, "boxes": boxes})
        for middle in ([augment], [])
    )
    assert (type(image), image.shape, image.dtype) == (tv_tensors.Image, plain_image.shape, plain_image.dtype)
    assert not torch.equal(image, plain_image)
    for name, plain in plain_target.items():
        assert type(target[name]) is type(plain) and torch.equal(target[name], plain)


def test_a_video_gets_one_draw(augment, source):
    video = v2.Compose([augment])(tv_tensors.Video(tensor(source).repeat(3, 1, 1, 1)))
    assert type(video) is tv_tensors.Video and torch.equal(video[0], video[2])
    assert not torch.equal(video[0], tensor(source))
