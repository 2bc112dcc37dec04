"""Samples as data sets give them, with the entries that an augmentation must recolor.

It holds all that releases 0.4 or 0.5 did right, so a row may be added but must not be changed.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from skimage import data

TvImage, TvMask = (type(name, (torch.Tensor,), {}) for name in ("Image", "Mask"))  # as torchvision's


def chw(array):
    return torch.tensor(np.atleast_3d(array)).permute(2, 0, 1).contiguous()


def batch(image, count=2):
    return torch.stack([image] * count)


array, other_array = data.astronaut()[::12, ::12].copy(), data.coffee()[:387:9, :387:9].copy()
classes = array[..., 0] // 60
painted = np.array([[0, 0, 0], [128, 0, 0], [0, 128, 0], [128, 128, 0], [0, 0, 128]], np.uint8)[classes]
image, other = chw(array) / 255, chw(other_array) / 255
gray, other_gray, mask = image[:1], other[:1], (chw(classes) > 1).float()
one_hot = torch.stack([torch.tensor(classes) % 3 == each for each in range(3)]).float()
pil, other_pil, pil_classes, pil_painted = map(Image.fromarray, (array, other_array, classes, painted))
pil_gray, normalized = pil.convert("L"), (image - 0.45) / 0.22
matrix, boxes = np.diag([0.5, 0.5, 1, 1]), torch.tensor([[1.0, 2, 20, 30]])


class Row(NamedTuple):
    sample: object
    recolored: str
    """The paths to the entries that change, with dots between keys and spaces between paths."""
    warns: bool = False


QUIET, WARNS = False, True
TABLE = {
    # The usual samples.
    "label": Row((image, 3), "0"),
    "label first": Row((3, image), "1"),
    "mask": Row((image, mask), "0"),
    "mask first": Row([mask, image], "1"),
    "array and classes": Row((array, classes), "0"),
    "PIL and classes": Row((pil, pil_classes), "0"),
    "gray and mask": Row((gray, mask), "0"),
    "gray arrays": Row((array[..., 0], classes), "0"),
    "gray PIL and classes": Row((pil_gray, pil_classes), "0"),
    "depth": Row((image, other_gray), "0"),
    "collated": Row([batch(image), batch(mask)], "0"),
    "collated gray": Row([batch(gray), batch(mask)], "0"),
    "collated one-hot": Row([batch(image), batch(one_hot)], "0"),
    "dict": Row({"mask": mask, "image": image, "id": "a"}, "image"),
    "dict of any keys": Row({"x": image, "y": mask}, "x"),
    "detection": Row((image, {"boxes": boxes, "masks": (255 * one_hot).byte()}), "0"),
    "detection, collated": Row({"img": batch(image, 3), "bboxes": torch.rand(3, 12, 4)}, "img"),
    "pixel values": Row({"pixel_values": batch(image), "labels": batch(one_hot)}, "pixel_values"),
    "annotation": Row({"image": pil, "annotation": pil_painted}, "image"),
    "tiny": Row((image[:, :4, :4], 1), "0"),
    "tiny under its key": Row({"y": 1, "image": image[:, :4, :4]}, "image"),
    # Masks with the shape of a picture.
    **{f"{count} instance masks": Row((image, batch(mask, count)), "0") for count in (1, 2, 3, 4)},
    "instance masks first": Row((batch(mask, 3), image), "1"),
    "gray and three instance masks": Row((gray, (255 * one_hot).byte()), "0"),
    "tensor and painted PIL": Row((image, pil_painted), "0"),
    "instance masks under their key, first": Row({"masks": batch(mask, 3), "x": image}, "x"),
    "masks of three gray images": Row((batch(gray, 3), batch(mask[0], 3)), "0"),
    "masks of three images, first": Row({"y": batch(mask[0], 3), "x": batch(image, 3)}, "x"),
    "one-hot of three classes": Row((image, one_hot), "0"),
    "gray and one-hot of two classes": Row((gray, one_hot[:2]), "0"),
    "labels decoded as RGB": Row((pil, pil_painted), "0"),
    "labels decoded as RGB, in a list": Row([pil, pil_painted], "0"),
    "labels decoded as RGB, by suffix": Row({"jpg": pil, "png": pil_painted}, "jpg"),
    "labels decoded as RGB, by any key": Row({"image": pil, "segmap": pil_painted}, "image"),
    "gray image and painted mask": Row({"mask": chw(painted), "scan": gray}, "scan"),
    "classes before a gray image": Row({"y": pil_classes, "x": pil_gray}, "x"),
    "classes as torchvision's Image": Row((image.as_subclass(TvImage), chw(classes).as_subclass(TvImage)), "0"),
    "torchvision's Mask": Row((other.as_subclass(TvMask), image), "1"),
    # Keys that only sound like an image.
    "instance_img": Row({"image": array, "instance_img": classes}, "image"),
    "class_image": Row({"image": pil, "class_image": pil_classes}, "image"),
    "class_image beside gray": Row({"scan": gray, "class_image": chw(classes)}, "scan"),
    "mask_image": Row({"mask_image": other_pil, "image": pil}, "image"),
    "depth_image": Row({"image": image, "depth_image": other}, "image"),
    "cam2img": Row({"img": array, "cam2img": matrix, "lidar2img": np.stack([matrix] * 6)}, "img"),
    "cam2img beside any key": Row({"cam2img": batch(torch.eye(4) / 2, 3), "inputs": image}, "inputs"),
    **{
        f"affine in a batch of {count}": Row(
            {"image": batch(image, count), "image_meta_dict": {"affine": batch(torch.eye(4) / 2, count)}}, "image"
        )
        for count in (1, 3, 4, 8)
    },
    "affine inside the image's dict": Row({"image": {"data": image, "affine": matrix}}, "image.data"),
    "embeddings of three": Row({"image": batch(image, 3), "image_embeds": torch.rand(3, 17, 32)}, "image"),
    "path": Row({"image": "a.jpg", "img_path": Path("a.jpg"), "x": image}, "x"),
    "path beside gray": Row({"image": "a.jpg", "frame": 12, "x": gray}, "x"),
    # The only picture.
    **{key: Row({key: image, "y": 1}, key) for key in ("normal", "normal_image", "target", "seg_input", "label")},
    "gray under any key": Row({"normal": gray}, "normal"),
    "beside its mask": Row({"mask": mask, "normal": image}, "normal"),
    "beside a mask under any key": Row({"y": mask, "target": image}, "target"),
    "beside an empty mask": Row({"y": 0 * mask, "normal": image}, "normal"),
    # Several pictures, where types or keys decide.
    "normals first": Row({"normal": other, "rgb": image}, "rgb"),
    "any tensor beside the image": Row({"first": other, "image": image}, "image"),
    "input and its classes": Row({"target": one_hot, "input": image}, "input"),
    "key points": Row((pil, {"keypoints": np.arange(12 * 17 * 3.0).reshape(12, 17, 3)}), "0"),
    "features before gray": Row((torch.rand(10, 64), gray), "1"),
    "numbered": Row({"image": image, "image2": other[:, :30], "mask": mask}, "image image2"),
    "numbered gray": Row({"image": gray, "image1": other_gray}, "image image1"),
    "views": Row({"images": {"left": image, "right": other}}, "images.left images.right"),
    "torchvision's Images": Row((image.as_subclass(TvImage), other, other.as_subclass(TvImage)), "0 2"),
    "frames": Row({"frames": [pil, other_pil], "label": 1}, "frames.0 frames.1"),
    "two lengths": Row({"a": {"image": batch(image, 3)}, "b": {"image": batch(other)}}, "a.image b.image"),
    "picture and batch": Row({"image": pil, "images": batch(other)}, "image images"),
    # It stays open.
    "input and target": Row({"target": other, "input": image}, "input", WARNS),
    "PIL and its ground truth": Row({"image": pil, "gt": other_pil}, "image", WARNS),
    "gray before color": Row((other_gray, image), "1", WARNS),
    "pair of tensors": Row((image, other), "0", WARNS),
    "pair of gray tensors": Row((gray, other_gray), "0", WARNS),
    "gray pair in a list": Row([gray, other_gray], "0", WARNS),
    "collated pair": Row([batch(image), batch(other)], "0", WARNS),
    "pair of PIL pictures": Row((pil, other_pil), "0 1", WARNS),
    "PIL beside the image": Row({"image": pil, "right": other_pil}, "image right", WARNS),
    "tensor before PIL": Row((other, pil), "1", WARNS),
    "input and target_image": Row({"input": image, "target_image": other}, "input target_image", WARNS),
    "left and right": Row({"left_image": gray, "right_image": other_gray}, "left_image right_image", WARNS),
    "image_right": Row({"image": image, "image_right": other}, "image image_right", WARNS),
    "normal and tumor": Row({"normal": image, "tumor": other}, "tumor", WARNS),
    "normalized pixel values": Row({"pixel_values": normalized, "image": pil}, "image", WARNS),
    "normalized copy": Row({"image": image, "img": normalized}, "image", WARNS),
    "pixel values as a processor's array": Row({"image": pil, "pixel_values": normalized.numpy()}, "image", WARNS),
    "features first": Row((torch.rand(16, 9, 9), image), "1", WARNS),
    # A list is recolored whole, and may be a batch.
    "list": Row([image, other[:, :30]], "0 1", WARNS),
    "gray list": Row([gray, other_gray, gray], "0 1 2", WARNS),
    "columns": Row({"image": [pil, pil_gray, pil_painted], "label": [1, 2, 3]}, "image.0 image.1 image.2", WARNS),
    "detector's batch": Row(([image, other[:, :30]], [{"boxes": boxes}] * 2), "0.0 0.1", WARNS),
    "zipped batch": Row(((gray, other_gray), (mask, mask)), "0.0 0.1", WARNS),
    "list of samples": Row([{"x": image, "y": mask}, {"x": other, "y": mask}], "0.x 1.x", WARNS),
    "list of pairs": Row([(gray, mask), (other_gray, mask)], "0.0 1.0", WARNS),
}

REFUSED = {
    "nothing": {"label": 3},
    "a matrix": {"cam2img": matrix},
    "a path and matrices": {"file": "a.jpg", "affine": batch(torch.eye(4), 3)},
    "a path and a mask": {"file": "a.jpg", "mask": classes},
    "a path as the image": {"image": "a.jpg", "y": mask},
    "a path as the image, and a mask in color": {"image": Path("a.jpg"), "mask": other},
    "a path and a soft mask": {"file": "a.jpg", "mask": gray},
    "a signed slice and its classes": (array[..., 0].astype(np.int16), classes),
    "a signed slice and a heat map": {"heatmap": gray[0].numpy(), "image": array[..., 0].astype(np.int16)},
    "a tensor without channels and its mask": (gray[0], mask),
    "a mask, then six bands": {"mask": other, "x": torch.rand(6, 43, 43)},
    "six bands and depth": (torch.rand(6, 43, 43), other_gray),
}
