"""Clips: the mean Delta E to the clean clip, after a drift that grows from the first frame to the last."""

import itertools
import math
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from PIL import Image
from skimage.color import rgb2lab

import gmmct_torch as gmmct
from gmmct_torch.files.video.reading import open_clip

from . import report
from .problems import apply_grade, load_grades

Clip = list[np.ndarray]

_DRIFTS = {"weak": 0.4, "strong": 1.5}
"""How far along a film look the last frame has gone."""
_SCORED_EVERY = 3


def read(path: Path, side: int, most_frames: int) -> Clip:
    with open_clip(path) as clip:
        pictures = (Image.fromarray(pixels) for pixels in itertools.islice(clip.pictures(), most_frames))
        return [np.array(picture.reduce(math.ceil(max(picture.size) / side))) for picture in pictures]


def shaken(photo: np.ndarray, frames: int) -> Clip:
    """A handheld pan across one photograph, with a turn and a jolt in every frame."""
    random, picture = np.random.default_rng(0), Image.fromarray(photo)
    width, height = picture.width // 2, picture.height * 2 // 3
    clip = []
    for left in np.linspace(width / 8, width * 7 / 8, frames):
        x, y = np.array([left, height / 4]) + random.normal(0, width / 40, 2)
        turned = picture.rotate(random.normal(0, 1.5), Image.Resampling.BICUBIC)
        clip.append(np.array(turned.crop((x, y, x + width, y + height))))
    return clip


def drifting(clean: Clip, grade: np.ndarray, amount: float) -> Clip:
    shares = np.linspace(0, amount, len(clean))
    mixed = (
        frame + share * (apply_grade(frame, grade) - frame.astype(float))
        for frame, share in zip(clean, shares, strict=True)
    )
    return [np.rint(frame).clip(0, 255).astype(np.uint8) for frame in mixed]


def error(frames: Iterable[np.ndarray], clean: Clip) -> float:
    scored = itertools.islice(zip(frames, clean, strict=True), 0, None, _SCORED_EVERY)
    return float(
        np.mean([np.linalg.norm(rgb2lab(a[::3, ::3]) - rgb2lab(b[::3, ::3]), axis=2).mean() for a, b in scored])
    )


METHODS: dict[str, Callable[[Clip, Clip], Iterable[np.ndarray]]] = {
    "doing nothing": lambda clip, clean: clip,
    "follow": lambda clip, clean: gmmct.transfer_frames(clip, clean[0], follow=True),
    "paired": lambda clip, clean: gmmct.transfer_frames(clip, clean, paired=True),
    "separate grades": lambda clip, clean: (
        gmmct.transfer(frame, original, match="grade") if number % _SCORED_EVERY == 0 else frame
        for number, (frame, original) in enumerate(zip(clip, clean, strict=True))
    ),
}


def main() -> None:
    flags = report.parser(__doc__)
    flags.add_argument(
        "--clips", type=Path, nargs="*", default=[], metavar="FILE", help="real clips, besides a made one"
    )
    flags.add_argument("--frames", type=int, default=250, help="the most frames of each clip")
    arguments = flags.parse_args()
    pairs = report.start(flags, arguments)
    clips = {path.stem: read(path, arguments.side or 640, arguments.frames) for path in arguments.clips}
    clips["a shaky pan"] = shaken(pairs[-1].source, min(arguments.frames, 60))

    rows = []
    for (name, clean), (drift, amount) in itertools.product(clips.items(), _DRIFTS.items()):
        clip = drifting(clean, load_grades(None)[1], amount)
        rows.append(
            {"clip": name, "drift": drift} | {key: error(run(clip, clean), clean) for key, run in METHODS.items()}
        )
    report.print_table("Mean Delta E to the clean clip", rows)
    report.write_json(arguments.output / "clips.json", {"clips": rows})


if __name__ == "__main__":
    main()
