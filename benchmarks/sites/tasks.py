"""Labelled pictures from two sites, read from a folder."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from gmmct_torch import read_image
from gmmct_torch.cli.sheets import preview
from gmmct_torch.files.folders import pictures_in

EXAMPLES = 8
"""So many pictures of the other site may be seen, without their labels. They are never scored."""
LEAST_SIDE = 8


class Labelled(NamedTuple):
    images: Tensor
    """``(B, 3, H, W)``, in floats."""
    labels: Tensor
    """``(B, H, W)``: class numbers, with 0 for the background."""


class Task(NamedTuple):
    name: str
    train: Labelled
    held: Labelled
    """From the same site as ``train``."""
    other: Labelled


def read_tasks(folder: Path) -> list[Task]:
    """``folder`` is a task, or holds several. A task has ``train``, ``held`` and ``other``."""
    homes = [folder] if (folder / "train").is_dir() else sorted(path.parent for path in folder.glob("*/train"))
    if not homes:
        raise ValueError(f"{folder} holds no task; one needs train/, held/ and other/, each with images/ and labels/")
    tasks = [Task(home.resolve().name, *(_read(home / part) for part in Task._fields[1:])) for home in homes]
    for home, task in zip(homes, tasks, strict=True):
        if len(task.other.images) <= EXAMPLES:
            raise ValueError(f"{home / 'other'} needs more than the {EXAMPLES} pictures that serve as examples")
        if not task.train.labels.any():
            raise ValueError(f"the labels in {home / 'train'} show nothing but background")
    return tasks


def _read(folder: Path) -> Labelled:
    label_files = {path.stem: path for path in pictures_in(folder / "labels")}
    images: list[np.ndarray] = []
    labels = []
    for path in pictures_in(folder / "images"):
        if path.stem not in label_files:
            raise ValueError(f"{path} has no file of its name in {folder / 'labels'}")
        pixels = read_image(path)
        images.append(np.array(preview(pixels, max(pixels.shape))))
        labels.append(np.array(Image.open(label_files[path.stem])).astype(np.int64))
        if images[-1].shape != images[0].shape or min(pixels.shape[:2]) < LEAST_SIDE:
            raise ValueError(f"{path}: the pictures of a folder must have one size, of {LEAST_SIDE} pixels or more")
        if labels[-1].shape != pixels.shape[:2]:
            raise ValueError(f"{label_files[path.stem]} must have its picture's size, and one channel of class numbers")
    return Labelled(
        torch.tensor(np.stack(images)).permute(0, 3, 1, 2).contiguous() / 255, torch.tensor(np.stack(labels))
    )
