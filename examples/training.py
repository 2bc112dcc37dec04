"""Train in two ways: through the transfer as a layer, and with the color loss."""

from collections.abc import Callable
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import torch
from skimage import data
from torch import Tensor, nn

import gmmct_torch as gmmct
from gmmct_torch import functional as F

STEPS = 150
CONTENT_WEIGHT = 20  # The color loss starts at about 20, so both terms count alike.


class Run(NamedTuple):
    before: Tensor
    after: Tensor
    losses: list[float]


def as_batch(pixels: np.ndarray) -> Tensor:
    """Turn an 8-bit array (H, W, 3) into floats (1, 3, H, W), at half its size."""
    return nn.functional.avg_pool2d(torch.tensor(pixels).permute(2, 0, 1)[None] / 255, 2)


torch.manual_seed(0)
source = as_batch(data.chelsea())
example = as_batch(data.rocket())


def train(model: nn.Module, loss_of: Callable[[Tensor], Tensor]) -> Run:
    """Train the model on the source, and return its result before and after, and the loss at each step."""
    before = model(source).detach()
    optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
    losses = []
    for _ in range(STEPS):
        loss = loss_of(model(source))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    return Run(before, model(source).detach(), losses)


# 1. Through a layer. The convolution starts with random weights, and spoils the picture. The loss sees only what the
#    layer makes of that, so the gradient has to pass through the transfer.
layer = gmmct.ColorTransfer(example, match="grade", exact=False)
wanted = layer(source)
model = nn.Sequential(nn.Conv2d(3, 3, 1), nn.Sigmoid(), layer)
layer_run = train(model, lambda result: nn.functional.l1_loss(result, wanted))

# 2. With the color loss. There is no transfer: a small network itself learns to paint in the example's colors.
palette = F.palette(example)
painter = nn.Sequential(nn.Conv2d(3, 16, 1), nn.ReLU(), nn.Conv2d(16, 3, 1), nn.Sigmoid())


def color_and_content_loss(result: Tensor) -> Tensor:
    """The color loss does not care where a color lies, so a second term keeps bright things bright."""
    color_loss = F.color_distance(result[..., ::4, ::4], palette).mean()  # A sample of the pixels is enough.
    brightness = torch.stack([result.mean(1).flatten(), source.mean(1).flatten()])
    return color_loss + CONTENT_WEIGHT * (1 - brightness.corrcoef()[0, 1])


loss_run = train(painter, color_and_content_loss)

figure, grid = plt.subplots(2, 4, figsize=(14, 5.4), layout="constrained")
rows = [
    {"source": source, "untrained": layer_run.before, "trained through ColorTransfer": layer_run.after},
    {"example": example, "untrained": loss_run.before, "trained with color_distance": loss_run.after},
]
for row, pictures, run in zip(grid, rows, (layer_run, loss_run), strict=True):
    for axes, (title, picture) in zip(row, pictures.items(), strict=False):
        axes.imshow(picture[0].permute(1, 2, 0).numpy())
        axes.set_title(title, fontsize=14)
        axes.axis("off")
    row[-1].plot(run.losses)
    row[-1].set(xlabel="step", ylabel="loss", ylim=(0, None))

figure.savefig("training.jpg", pil_kwargs={"quality": 90})
print("Wrote training.jpg")
