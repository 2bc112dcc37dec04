"""Augment a batch with three settings. Each copy of the image gets a random draw of its own."""

import matplotlib.pyplot as plt
import torch
from skimage import data

import gmmct_torch as gmmct

torch.manual_seed(0)
image = torch.tensor(data.chelsea()[:, 75:375]).permute(2, 0, 1) / 255
batch = image.repeat(6, 1, 1, 1)
examples = [data.rocket(), data.coffee(), data.astronaut()]  # Or the path of a folder.

# With p=1 every image is recolored. For training, keep the default of 0.5.
augmentations = {
    "the paper's method": gmmct.RandomColorTransfer(examples, p=1),
    "grade": gmmct.RandomColorTransfer(examples, p=1, match="grade"),
    "grade, jitter=1,\nno examples": gmmct.RandomColorTransfer(p=1, match="grade", jitter=1.0),
}

figure, grid = plt.subplots(3, 7, figsize=(14, 6), layout="constrained")
for row, (name, augment) in zip(grid, augmentations.items(), strict=True):
    for axes, picture in zip(row, [image, *augment(batch)], strict=True):
        axes.imshow(picture.permute(1, 2, 0))
        axes.set(xticks=[], yticks=[])
    row[0].set_ylabel(name, fontsize=14)
grid[0, 0].set_title("the image", fontsize=14)
grid[0, 1].set_title("six draws", fontsize=14, loc="left")

figure.savefig("augmenting.jpg", pil_kwargs={"quality": 90})
print("Wrote augmenting.jpg")
