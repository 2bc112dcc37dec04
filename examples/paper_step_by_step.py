"""Watch the paper's method work: the pictures on the way, the mixture behind them, and its likelihood."""

from importlib.resources import files

import matplotlib.pyplot as plt
import numpy as np
import torch
from skimage import data

import gmmct_torch as gmmct
from gmmct_torch import functional as F

SHOWN_ITERATIONS = (0, 5, 15, 50)


def as_batch(pixels: np.ndarray) -> torch.Tensor:
    """Turn an 8-bit array (H, W, 3) into floats (1, 3, H, W), at half its size."""
    return torch.nn.functional.avg_pool2d(torch.tensor(pixels).permute(2, 0, 1)[None] / 255, 2)


source = as_batch(gmmct.read_image(str(files(gmmct) / "cli/photographs/pagoda.jpg")))  # Or a photograph of your own.
example = as_batch(data.coffee())
palette = F.palette(example)  # The 1024 colors that stand for the example are the EM's data.

figure, (top, bottom) = plt.subplots(2, 5, figsize=(13, 5), height_ratios=(2, 3), layout="constrained")
for iterations, picture, plane in zip(SHOWN_ITERATIONS, top, bottom, strict=False):
    mixture = F.mixture(source, palette, iterations=iterations)
    image = mixture.images()[0].permute(1, 2, 0)
    picture.imshow(image)
    picture.set_title(f"iteration {iterations}" if iterations else "source")

    # Each pixel is the center of a Gaussian. Show every 20th in its own color, over the palette in gray.
    _, palette_a, palette_b = mixture.palette[0].T
    _, center_a, center_b = mixture.means[0].flatten(1)[:, ::20]
    plane.scatter(palette_a, palette_b, s=30, color="0.8", label="the example's palette")
    plane.scatter(center_a, center_b, s=3, color=image.flatten(0, 1)[::20].numpy(), label="the pixels' centers")
    plane.set(xlim=(-30, 60), ylim=(-40, 70), xlabel="a: green to red")
bottom[0].set_ylabel("b: blue to yellow")
bottom[3].legend(loc="lower right", fontsize=9)

top[-1].imshow(example[0].permute(1, 2, 0))
top[-1].set_title("example")
for picture in top:
    picture.axis("off")

# transfer_steps runs the same EM once, with fused kernels, and pauses after each iteration.
steps = [(step.iteration, step.nll) for step in gmmct.transfer_steps(source[0], example[0])]
bottom[-1].plot(*zip(*steps, strict=True))
bottom[-1].set(xlabel="iteration", ylabel="negative log-likelihood (Eq. 2)")

figure.savefig("paper_step_by_step.jpg", pil_kwargs={"quality": 90})
print("Wrote paper_step_by_step.jpg")
