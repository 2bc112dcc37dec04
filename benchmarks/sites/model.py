"""A U-Net so small that it trains in seconds on one core, and its score."""

import itertools

import torch
from torch import Tensor, nn
from torch.nn import functional

from .tasks import Labelled

_WIDTH, _BATCH, _CROP, _LEARNING_RATE = 8, 8, 48, 1e-2


def _convolutions(*widths: int) -> nn.Sequential:
    layers: list[nn.Module] = []
    for before, after in itertools.pairwise(widths):
        layers += [nn.Conv2d(before, after, 3, padding=1, bias=False), nn.BatchNorm2d(after), nn.ReLU(inplace=True)]
    return nn.Sequential(*layers)


class UNet(nn.Module):
    def __init__(self, classes: int) -> None:
        super().__init__()
        self.full, self.halved = _convolutions(3, _WIDTH), _convolutions(_WIDTH, 2 * _WIDTH)
        self.quartered = _convolutions(2 * _WIDTH, 4 * _WIDTH, 4 * _WIDTH, 2 * _WIDTH)
        self.halved_again, self.full_again = _convolutions(2 * _WIDTH, _WIDTH), _convolutions(_WIDTH, _WIDTH)
        self.head = nn.Conv2d(_WIDTH, classes, 1)

    def forward(self, images: Tensor) -> Tensor:
        full = self.full((images - 0.5).contiguous(memory_format=torch.channels_last))
        half = self.halved(functional.max_pool2d(full, 2))
        quarter = self.quartered(functional.max_pool2d(half, 2))
        half = self.halved_again(half + functional.interpolate(quarter, half.shape[2:]))
        return self.head(self.full_again(full + functional.interpolate(half, full.shape[2:])))  # type: ignore[no-any-return]


def train(plain: Labelled, recolored: Tensor, steps: int) -> UNet:
    """Half of what it sees is ``recolored``, which has one image for each of ``plain``. It draws from torch's seed."""
    counts = plain.labels.flatten().bincount()
    model, rarity = UNet(len(counts)).to(memory_format=torch.channels_last), counts.clamp(min=1) ** -0.5  # type: ignore[call-overload]
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, _LEARNING_RATE, total_steps=steps)
    for _ in range(steps):
        images, labels = map(torch.stack, zip(*(_crop(plain, recolored) for _ in range(_BATCH)), strict=True))
        optimizer.zero_grad()
        functional.cross_entropy(model(images), labels, rarity).backward()
        optimizer.step()
        schedule.step()
    return model.eval()  # type: ignore[no-any-return]


def _crop(plain: Labelled, recolored: Tensor) -> tuple[Tensor, Tensor]:
    """A random square of a random image, turned at random, and its labels."""
    count, height, width = plain.labels.shape
    side = min(_CROP, height, width)
    choices = torch.tensor([count, height - side + 1, width - side + 1, 4, 2])
    index, top, left, turns, is_recolored = (choices * torch.rand(5, dtype=torch.float64)).long().tolist()
    image, labels = (
        each[index, ..., top : top + side, left : left + side].rot90(turns, (-2, -1))
        for each in (recolored if is_recolored else plain.images, plain.labels)
    )
    return image, labels


@torch.no_grad()
def dice(model: UNet, images: Tensor, labels: Tensor) -> float:
    """In percent: the mean over each image's classes but the background, where the truth or the model shows them."""
    guesses, scores = torch.cat([model(part).argmax(1) for part in images.split(4)]), []
    for number in range(1, model.head.out_channels):
        guessed, true = guesses == number, labels == number
        shared, total = (guessed & true).sum((1, 2)), guessed.sum((1, 2)) + true.sum((1, 2))
        scores.append((2 * shared / total)[total > 0])
    return 100 * float(torch.cat(scores).mean())
