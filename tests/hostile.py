"""Send NaN, infinite and huge values through every kernel of a backend. It fails if one leaves its arrays.

Run as a program it takes Numba, and wants ``NUMBA_BOUNDSCHECK=1``, which a process must have from its start.
"""

import warnings

import torch

import gmmct_torch as gmmct
from gmmct_torch import functional
from gmmct_torch.runtime import context

VALUES = torch.tensor([torch.nan, torch.inf, -torch.inf, 3e38, -3e38, 1e12, -1e5])


def spoiled(values, share):
    hostile = VALUES[torch.randint(len(VALUES), values.shape)].to(values.dtype)
    return torch.where(torch.rand(values.shape) < share, hostile, values)


def run_all(backend, shares=(0.0, 0.03, 1.0)):
    """Both through the doors, which clamp, and past them, with what a layer's buffers or a table may hold."""
    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    with torch.no_grad():
        for share in shares:
            _functional(backend, share)
            _operators(backend, share)
            _layers(backend, share)


def _functional(backend, share):
    images, examples, masks = (spoiled(torch.rand(2, channels, 5, 7), share) for channels in (3, 3, 1))
    palettes = spoiled(functional.palette(examples, mask=masks, palette_size=20, backend=backend), share)
    for exact in (True, False):
        result = functional.transfer(images, palettes, mask=masks, iterations=2, exact=exact, backend=backend)
        assert result.shape == images.shape


def _operators(backend, share):
    from gmmct_torch.backends import mixture, operators
    from gmmct_torch.method.grade import quick
    from gmmct_torch.ops import palette
    from gmmct_torch.paper import Problem

    def some(*shape):
        return spoiled(torch.rand(shape), share)

    with context.using(backend=backend):
        for mass in (None, some(2, 1, 5, 9)):
            em = mixture.start(Problem(99 * some(2, 3, 5, 9), mass, 99 * some(2, 40, 3), 16, 5.0, 0.1, 0.005, 5, True))
            for _ in range(5):
                em.step()
            em.variance()
        operators.move_colors(99 * some(2, 50, 3), some(2, 50), 99 * some(2, 30, 3), 3, 0.3, 5.0, 16)
        quick.fit_cells(quick.cut_cells(some(1, 2048, 3)), 99 * some(1, 64, 3), some(1))
        quick.fit_cells(99 * some(1, 64, 3), 99 * some(1, 64, 3), None)
        operators.first_in_boxes(some(2, 50, 3), 32, 20251, 50)
        operators.least_distances(some(2, 50, 3), some(2, 7, 3))
        operators.distances_to_earlier(some(2, 50, 3), some(2, 50))
        operators.jitter_colors(some(2, 13, 3), some(2, 3), some(2, 6))
        operators.count_at_nodes(some(2, 50, 3))
        palette.reduce_colors(99 * some(2, 70, 3), 9, operators.median_cut)
        operators.apply_field(some(2, 3, 5, 9), some(2, 12, 2, 3), torch.uint8, some(1, 3, 3, 3, 3))
        for blur in (None, some(6)):
            pixels, lut = some(2, 3, 5, 9).requires_grad_(), some(2, 4, 4, 4, 3).requires_grad_()
            with torch.enable_grad():
                operators.apply_lut(pixels, lut, blur, some(2, 1, 5, 9)).backward(some(2, 3, 5, 9))


def _layers(backend, share):
    short = {"iterations": 2, "palette_size": 32}
    for options in (short, short | {"match": "distribution"}, {"match": "grade", "scene": "different"}):
        layer = gmmct.ColorTransfer(torch.rand(3, 9, 9), backend=backend, **options)
        layer.load_state_dict({name: spoiled(buffer, share) for name, buffer in layer.state_dict().items()})
        assert layer(torch.rand(3, 5, 9)).shape == (3, 5, 9)


if __name__ == "__main__":
    import numpy as np

    from gmmct_torch.backends.numba_cpu import memory, runtime, simd

    try:
        runtime.kernel(lambda values: simd.total(memory.load(values, 1)))(np.zeros(simd.LANES, np.float32))
    except IndexError:
        run_all("numba")
    else:
        raise SystemExit("a load past the end of its array was not noticed")
