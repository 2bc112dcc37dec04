"""What the matches that run the EM on every pixel have in common."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..ops import color
from ..pictures.picture import Picture
from ..runtime import limits
from .correspondence import Correspondence
from .em import EM
from .example import Example
from .match import Match, Run
from .regions.run import RegionsRun


class EMMatch(Match):
    runs_em = True

    @property
    def steps(self) -> int:
        return self.config.iterations

    def bytes_needed(self, pixels: int, with_gradients: bool = False) -> int:
        recorded = self.steps if with_gradients else 0
        return limits.transfer_bytes(pixels, self.backend.name, self.config.neighbors, recorded)

    def start_regions(
        self,
        source: Picture,
        examples: Sequence[Example],
        find_regions: Callable[[int], Correspondence],
        strengths: Tensor | None,
        only_last: bool,
    ) -> Run:
        return RegionsRun(self, source, list(map(find_regions, range(len(source)))), strengths, only_last)


class EMRun:
    """The EM from the Lab ``colors``. A subclass says how its displacement makes the picture."""

    def __init__(
        self, match: Match, source: Picture, colors: Tensor, palettes: Sequence[Tensor], strengths: Tensor | None
    ) -> None:
        self._match, self._source = match, source
        self._blend = self._where = source.blend()
        if strengths is not None:
            factors = strengths.to(color.working_dtype(source.pixels)).view(-1, 1, 1, 1)
            self._blend = factors if self._blend is None else factors * self._blend
        self._em = EM(colors, source.mass(), palettes, match.config, match.backend)

    def step(self) -> None:
        self._em.step()

    def nll(self) -> Tensor:
        return self._em.nll()

    def pixels(self, is_last: bool) -> Tensor:
        displacement, iteration = self._em.displacement(), self._em.iteration
        if is_last:
            del self._em
        lab, displacement = self._change(displacement, iteration)
        if torch.is_grad_enabled():
            lab = lab.clone()
        lab = lab.add_(displacement) if self._blend is None else lab.addcmul_(displacement, self._blend)
        del displacement
        return self._source.keep_unblended(self._match.backend.to_rgb(lab, self._source.pixels), self._where)

    def _change(self, displacement: Tensor, iteration: int) -> tuple[Tensor, Tensor]:
        """The source in Lab, which is made again to save memory, and the change to it."""
        return self._match.backend.to_lab(self._source.pixels), displacement
