"""Other color transfer methods, each through its own package where it has one. Images are 8-bit RGB."""

import importlib.util
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from kornia.color import lab_to_rgb, rgb_to_lab
from PIL import Image
from scipy.spatial import KDTree
from torch import Tensor

from . import rabin

Method = Callable[..., np.ndarray]

_CLUSTERS = 400
_PIP_ARGUMENTS = {
    "albumentations": "albumentations",
    "color_matcher": "color-matcher",
    "ot": "POT",
    "python_color_transfer": "--no-deps python-color-transfer==0.1.2a0",  # It asks for NumPy 1, and runs on 2.
    "sklearn": "scikit-learn",
}


@dataclass(frozen=True)
class Peer:
    title: str
    """Its authors, as a table for a paper names them."""
    run: Method
    modules: tuple[str, ...] = ()
    """What it needs beyond our own dependencies."""


def _to_bytes(values: np.ndarray) -> np.ndarray:
    return np.rint(np.nan_to_num(np.real(values)).clip(0, 255)).astype(np.uint8)


def _color_matcher(method: str, source: np.ndarray, example: np.ndarray) -> np.ndarray:
    from color_matcher import ColorMatcher

    if method == "reinhard":  # It lifts black to 1 / 255 before taking logarithms, which needs floats.
        return _to_bytes(255 * ColorMatcher().transfer(src=source / 255, ref=example / 255, method=method))
    return _to_bytes(ColorMatcher().transfer(src=source.copy(), ref=example.copy(), method=method))


def albumentations() -> Any:
    """The package, kept from asking the internet for a newer version of itself."""
    os.environ["NO_ALBUMENTATIONS_UPDATE"] = "1"
    return importlib.import_module("albumentations")


def _histogram_matching(source: np.ndarray, example: np.ndarray) -> np.ndarray:
    matching = albumentations().HistogramMatching(blend_ratio=(1, 1), p=1)
    return np.asarray(matching(image=source, hm_metadata=[example])["image"])


def reinhard(images: Tensor, examples: Tensor) -> Tensor:
    """The five lines that people write in torch: the mean and deviation of each channel in Lab, for float batches."""
    ours, theirs = rgb_to_lab(images), rgb_to_lab(examples)
    our_spread, our_mean = torch.std_mean(ours, (2, 3), keepdim=True)
    their_spread, their_mean = torch.std_mean(theirs, (2, 3), keepdim=True)
    return lab_to_rgb((ours - our_mean) * (their_spread / (our_spread + 1e-4)) + their_mean)


def _idt(regrain: bool, source: np.ndarray, example: np.ndarray) -> np.ndarray:
    from python_color_transfer.color_transfer import ColorTransfer

    result = ColorTransfer().pdf_transfer(source[..., ::-1].copy(), example[..., ::-1].copy(), regrain=regrain)
    return np.ascontiguousarray(result[..., ::-1])  # It takes and gives BGR.


def _xiao(source: np.ndarray, example: np.ndarray) -> np.ndarray:
    """Xiao and Ma (2006): move, turn and scale the RGB ellipsoid onto the example's. No package has it."""
    ours, theirs = (image.reshape(-1, 3).astype(float) for image in (source, example))
    (our_axes, our_spread, _), (their_axes, their_spread, _) = (
        np.linalg.svd(np.cov(each.T)) for each in (ours, theirs)
    )
    their_axes *= np.where((our_axes * their_axes).sum(0) < 0, -1, 1)  # An axis has no sign: take the smaller turn.
    stretch = np.sqrt(their_spread / np.maximum(our_spread, 1e-6))
    return _to_bytes((ours - ours.mean(0)) @ our_axes * stretch @ their_axes.T + theirs.mean(0)).reshape(source.shape)


def _ferradans(source: np.ndarray, example: np.ndarray) -> np.ndarray:
    """POT's transport with a Laplacian on the displacement, between k-means clusters as in Ferradans et al.

    A pixel moves as its nearest cluster does, which is POT's own rule for new samples.
    """
    import ot
    from sklearn.cluster import KMeans

    def clusters(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        colors = np.random.default_rng(0).choice(image.reshape(-1, 3), 20_000) / 255
        count = min(_CLUSTERS, len(np.unique(colors, axis=0)))
        found = KMeans(count, n_init=1, max_iter=10, random_state=0).fit(colors)
        sizes = np.bincount(found.labels_, minlength=count)
        return found.cluster_centers_[sizes > 0], sizes[sizes > 0] / len(colors)

    (ours, our_mass), (theirs, their_mass) = clusters(source), clusters(example)
    plan = ot.da.emd_laplace(
        our_mass, their_mass, ours, theirs, ot.dist(ours, theirs), reg="disp", eta=1.0, alpha=0.5, numItermax=20
    )
    moves = plan @ theirs / our_mass[:, None] - ours
    return _to_bytes(source + 255 * moves[KDTree(ours).query(source / 255)[1]])


def _sinkhorn(source: np.ndarray, example: np.ndarray) -> np.ndarray:
    """The entropic variant in POT's own example of Ferradans' color transfer, with its settings."""
    import ot

    ours, theirs = (np.random.default_rng(0).choice(image.reshape(-1, 3), 500) / 255 for image in (source, example))
    moves = ot.da.SinkhornTransport(reg_e=0.1).fit(Xs=ours, Xt=theirs).transform(Xs=ours) - ours
    return _to_bytes(source + 255 * moves[KDTree(ours).query(source / 255)[1]])


def _rabin(source: np.ndarray, example: np.ndarray) -> np.ndarray:
    return _to_bytes(rabin.transfer(source, example))


def wavelet_fix(source: np.ndarray, example: np.ndarray) -> np.ndarray:
    """What users of upscalers run: the source's five finest wavelet levels, over the example's remainder.

    It takes the pictures to lie exactly on each other, so it is a peer only where they show one scene.
    """
    laid = Image.fromarray(example).resize(source.shape[1::-1], Image.Resampling.BICUBIC)
    difference = np.array(laid, np.float32) - source
    for axis in (0, 1):
        places = np.arange(difference.shape[axis])
        for level in range(5):
            before, after = (difference.take(places + side * 2**level, axis, mode="clip") for side in (-1, 1))
            difference = (before + 2 * difference + after) / 4
    return _to_bytes(source + difference)


PEERS = {
    "Reinhard": Peer("Reinhard et al.", partial(_color_matcher, "reinhard"), ("color_matcher",)),
    "histogram matching": Peer("histogram matching", _histogram_matching, ("albumentations",)),
    "Xiao": Peer("Xiao and Ma", _xiao),
    "MKL": Peer("Pitié and Kokaram (MKL)", partial(_color_matcher, "mkl"), ("color_matcher",)),
    "hm-mkl-hm": Peer("Hahne (hm-mkl-hm)", partial(_color_matcher, "hm-mkl-hm"), ("color_matcher",)),
    "IDT": Peer("Pitié et al. (IDT)", partial(_idt, False), ("python_color_transfer",)),
    "IDT with regrain": Peer("Pitié et al. (IDT with regrain)", partial(_idt, True), ("python_color_transfer",)),
    "Ferradans, Laplacian": Peer("Ferradans et al.", _ferradans, ("ot", "sklearn")),
    "Ferradans, entropic": Peer("Ferradans et al. (entropic)", _sinkhorn, ("ot",)),
    "Rabin and Papadakis": Peer("Rabin and Papadakis", _rabin, ("ot",)),
}


def missing(name: str) -> str | None:
    """Say what the peer called ``name`` lacks and how to install that, or return ``None`` if it can run."""
    absent = [module for module in PEERS[name].modules if importlib.util.find_spec(module) is None]
    if not absent:
        return None
    packages = " ".join(_PIP_ARGUMENTS[module] for module in absent)
    return f"it is not installed; run `pip install {packages}`, or `make bench-setup` for all peers"


def installed() -> dict[str, Method]:
    for name in filter(missing, PEERS):
        print(f"note: {name} is left out, as {missing(name)}")
    return {name: peer.run for name, peer in PEERS.items() if not missing(name)}
