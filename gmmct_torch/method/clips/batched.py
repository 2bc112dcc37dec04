"""Clips inside a batch, as a training loop has them. Each gets one LUT, so that it cannot flicker."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ...config import Config
from ...ops import color
from ...pictures.picture import Picture
from ..examples import Examples
from ..recoloring import Place, check_is_one_table, prepare
from ..strengths import Strengths
from . import fades


def recolor_clips(
    frames: Picture,
    clips: Sequence[slice],
    examples: Sequence[Picture | Examples],
    strengths: Strengths,
    config: Config,
    place: Place,
) -> Tensor:
    """``clips`` cut the batch of ``frames``. Each takes the example and the strength of its first frame."""
    check_is_one_table(config, has_labels=False)
    match, results = place.match_for(replace(config, strength=1.0)), []
    with place.computing(torch.is_grad_enabled()):
        for clip in clips:
            own, example = frames.select(clip), examples[clip.start]
            if not (strengths.moves(clip.start) and match.steps and (shown := own.selected())):
                results.append(own.untouched)
                continue
            prepared = example.to(place.device) if isinstance(example, Examples) else prepare(match, example)[0]
            fitted_on = own.select([shown[place] for place in fades.spread(len(shown), fades.MOST_SAMPLES)])
            color_map = match.fit([fitted_on], prepared, None).by_color_alone()
            results.append(color_map.apply(own, strengths.select([clip.start]).on(place.device)))
        return frames.as_given(color.rearrange(lambda *parts: torch.cat(parts), *results))  # type: ignore[no-any-return]
