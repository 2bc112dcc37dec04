"""``local=True``: a table and a field, fitted together to a shared scene.

The example is modeled as ``table(color) + field(place, color)``. Each round fits the field to what the table
leaves, and then the table to what the field leaves. The table starts stiff, so it cannot bend to absorb a drift
that depends on place. The field is built from coarse cells to fine ones, and each level adds only what stands out
from the noise, so where the drift is the same everywhere the table is left to do all.
"""

import torch
from torch import Tensor

from ...backends.interface import Backend
from ...ops import fields
from ...ops.constants import TABLE_SIZE
from ...ops.local_affine import affine_change
from . import constants
from .grading import Grading
from .same_scene import SameScene
from .views import SharedScene, sample

K = dict(side=240, levels=(3, 6, 12, 24, 48, 96), contrast=0.05, noise=0.003, least=0.05, edge=0.03, inl=0.04, rounds=(0,1,2,3,4,5), early=4, first=0, stiff=0,pw=1,clash=0.3)


class LocalScene:
    """The fit for one image."""

    def __init__(self, scene: SharedScene, backend: Backend) -> None:
        from .alignment.structure import shared_things

        self._backend, self._round = backend, 0
        self._table = SameScene(scene.pairs(constants.PAIRS), backend)
        alignment, self._view = scene.alignment, scene.source.planes[None, :3]
        side = min(K["side"], round(max(self._view.shape[2:]) * min(1, alignment.zoom) / 1.5))
        self._size = fields.cells_of(self._view.shape, max(side, 1))

        device = self._view.device
        laid = sample(scene.example.planes[:3], torch.from_numpy(alignment.places).to(device))[None]
        inside = torch.from_numpy(alignment.inside * scene.source.scene.mass).to(self._view)[None, None]
        self._rgb, self._example, covered = (fields.pool(planes, self._size) for planes in (self._view, laid, inside))
        host = torch.cat([self._rgb, self._example, covered], 1)[0].detach().float().permute(1, 2, 0).cpu().numpy()
        import cv2, numpy as np
        is_inside = cv2.resize(alignment.inside.astype("f"), self._size[::-1], interpolation=cv2.INTER_AREA)
        is_inside = cv2.erode(is_inside, np.ones((3,3),"u1")) > 0.99
        shared, clashes = shared_things(np.ascontiguousarray(host[..., :3]), np.ascontiguousarray(host[..., 3:6]), is_inside)
        self.shared, self.clashes = shared, clashes
        import numpy as np
        sl = sum(cv2.morphologyEx(host[..., c], cv2.MORPH_GRADIENT, np.ones((3,3),"u1")) for c in range(3)) / 6
        usable = is_inside * host[..., 6] * (1 - clashes / K["clash"]).clip(0, 1) / (1 + (sl / K["edge"]) ** 2)
        self._shared, self._usable = (torch.from_numpy(each).to(self._rgb)[None, None] for each in (shared, usable))
        self._field = self._rgb.new_zeros(1, 12, 1, 1)
        self._explained = None
        if K["first"]:
            for _ in range(6): self._table.step()
            self._table._round = 0

    def step(self) -> None:
        if K["stiff"] or K["first"]: self._table._round = K["stiff"] or 3
        self._table.step(self._explained)
        if self._round in K["rounds"]:
            self._fit_field()
        self._round += 1

    def _fit_field(self):
        table = self._table.table(constants.ROUND_TABLE_SIZE).to(self._view.dtype)
        graded = fields.pool(self._backend.apply_table(self._view, table, None, None), self._size)
        left = self._example - graded
        misses = (left - fields.change_by(self._field, self._rgb)).square().sum(1, keepdim=True)
        fits = (1 + misses / K["inl"] ** 2) ** -3
        weights = self._usable * fits.lerp(torch.ones_like(fits), self._shared)
        self.weights = weights
        field = None
        levels = K["levels"] if self._round == 5 else K["levels"][:K["early"]]
        for level in levels:
            cells = fields.cells_of(self._rgb.shape, level)
            part = fields.Regression(self._rgb, weights, cells, K["contrast"], K["least"]).fit(left)
            change = fields.change_by(part, self._rgb)
            e = fields.pool(weights * change.square().sum(1, keepdim=True), cells) / (fields.pool(weights, cells) + 1e-6)
            e = (e / (K["noise"] * (level/24)**K.get("g",0)) ** 2) ** K["pw"]
            part = part * (e / (e + 1))
            field = part if field is None else fields.stretch(field, cells) + part
            left = self._example - graded - fields.change_by(field, self._rgb)
        self._field = field
        pairs = self._table.pairs
        size = pairs.places.new_tensor(field.shape[2:][::-1])
        local = sample(field[0], pairs.places[0] * size - 0.5)
        self._explained = affine_change(pairs.source.mT[..., None], local[None, ..., None].double())[..., 0].mT

    def grading(self) -> Grading:
        return Grading(self._table.table(TABLE_SIZE), self._field)

    def nll(self) -> Tensor:
        return self._table.nll(self._explained)
