"""``transfer`` and ``transfer_steps`` as users call them."""

import numpy as np
import pytest
import torch
from helpers import BACKENDS, CPU_BACKENDS, EM_MATCHES, assert_agree, delta_e, on, tensor, unit
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import gmmct_torch as gmmct
from gmmct_torch import metrics
from gmmct_torch.backends.numba_cpu.mixture import Mixture
from gmmct_torch.cli.samples import photograph
from gmmct_torch.runtime import limits


def test_every_kind_gives_the_same_picture(source, example, tmp_path):
    expected = gmmct.transfer(source, example)
    assert np.array_equal(gmmct.transfer(torch.from_numpy(source).permute(2, 0, 1), example).permute(1, 2, 0), expected)
    result = gmmct.transfer(Image.fromarray(source), Image.fromarray(example))
    assert isinstance(result, Image.Image)
    assert np.array_equal(result, expected)
    gmmct.write_image(tmp_path / "source.png", source)
    assert np.array_equal(gmmct.transfer(tmp_path / "source.png", example), expected)
    assert np.abs(gmmct.transfer(source.astype(np.uint16) * 257, example) / 257 - expected).max() <= 0.51


def test_flipped_strided_read_only_and_swapped_arrays(source, example):
    frozen = source.copy()
    frozen.flags.writeable = False
    for odd in (
        source[::-1, ::-1, ::-1],
        source[::2, ::3],
        np.asfortranarray(source),
        frozen,
        source.astype(">u2") * 257,
    ):
        plain = np.array(odd, odd.dtype.newbyteorder("="), order="C")
        assert np.array_equal(gmmct.transfer(odd, example, iterations=3), gmmct.transfer(plain, example, iterations=3))


@pytest.mark.parametrize("backend", CPU_BACKENDS)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_images_are_computed_in_float32(backend, dtype, source, example):
    half, options = tensor(source).to(dtype), {"iterations": 5, "backend": backend}
    assert torch.equal(
        gmmct.transfer(half, example, **options), gmmct.transfer(half.float(), example, **options).to(dtype)
    )


def test_strength_blends_in_lab(source, example):
    source = unit(source)
    assert np.array_equal(gmmct.transfer(source, example, strength=0), source)
    full, half = (delta_e(gmmct.transfer(source, example, strength=each), source) for each in (1, 0.5))
    assert np.median(half / full) == pytest.approx(0.5, abs=0.001)


def test_steps_are_lazy_and_end_with_the_last(monkeypatch, source, example):
    taken, step = [], Mixture.step
    monkeypatch.setattr(Mixture, "step", lambda self: taken.append(step(self)))
    steps = gmmct.transfer_steps(source, example, every=20, device="cpu")
    assert not taken
    first = next(steps)
    assert len(taken) == 20
    rest = list(steps)
    assert [each.iteration for each in rest] == [40, 50]
    assert np.array_equal(first.image, gmmct.transfer(source, example, iterations=20, device="cpu"))
    assert np.array_equal(rest[-1].image, gmmct.transfer(source, example, device="cpu"))


def test_nll_falls_and_has_one_value_an_image(source, example):
    values = [step.nll for step in gmmct.transfer_steps(source, example)]
    assert isinstance(values[0], float)
    assert abs(values[-1] - values[19]) < 0.25 * (values[0] - values[19])  # steeply, then flat
    last = next(gmmct.transfer_steps(tensor(source).expand(2, -1, -1, -1), example, every=99))
    assert last.nll.tolist() == pytest.approx([values[-1]] * 2, rel=1e-4)


def test_steps_leave_the_callers_modes_alone(source, example):
    with torch.autocast("cpu"):
        for _ in gmmct.transfer_steps(source, example, iterations=2):
            assert torch.is_grad_enabled()
            assert torch.is_autocast_enabled("cpu")


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("match", EM_MATCHES)
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1), (6, 7)])
def test_flat_and_tiny_images_go_to_a_one_color_example(backend, match, shape):
    target = np.full((1, 1, 3), 0.3, np.float32) * np.float32([2, 1.5, 1])
    result = gmmct.transfer(
        np.zeros((*shape, 3), np.float32), target, match=match, iterations=3, alpha=0.9, mu=0.01, **on(backend)
    )
    assert delta_e(result, np.broadcast_to(target, result.shape)).max() < 1


@pytest.mark.parametrize("backend", CPU_BACKENDS)
@pytest.mark.parametrize("match", EM_MATCHES)
def test_degenerate_pairs_are_sensible(backend, match, source, example):
    def run(a, b):
        result = gmmct.transfer(unit(a), b, match=match, backend=backend)
        assert np.isfinite(result).all()
        return result

    assert delta_e(run(source, source), source).mean() < 3
    assert run(source, np.zeros((5, 5, 3), np.uint8)).mean() < 0.15
    assert np.ptp(run(np.full((20, 20, 3), 90, np.uint8), example), axis=(0, 1)).max() < 1e-3
    two = np.uint8([[[200, 30, 30], [20, 20, 180]]])
    assert metrics.color_gap(run(source, two), source, two) < 0.9
    assert run(source[..., 0], example).shape == source.shape
    assert np.ptp(run(source, example[..., 1]), axis=2).mean() < 0.3 * np.ptp(unit(source), axis=2).mean()
    assert delta_e(*np.split(run(two.repeat(30, 1).repeat(9, 0), example), 2, axis=1)).mean() > 15


def test_distribution_closes_most_of_the_gap_and_keeps_structure():
    source, example = photograph("chelsea"), photograph("astronaut")
    nearest, result = (gmmct.transfer(source, example, match=match) for match in EM_MATCHES)
    assert metrics.color_gap(nearest, source, example) > 0.8
    assert metrics.color_gap(result, source, example) < 0.25
    assert metrics.ssim(result, source) > 0.65


@pytest.mark.parametrize("name", ["coffee", "astronaut", "rocket"])
@pytest.mark.parametrize("ends", [((0, 0, 0), (1, 1, 1)), ((0.2, 0.4, 0.8), (0.9, 0.9, 0.95))])
def test_distribution_keeps_a_ramp_smooth(name, ends):
    ramp = np.linspace(*np.float32(ends), 700)[None].repeat(60, 0)
    result = 255 * gmmct.transfer(ramp, photograph(name), match="distribution")
    assert np.abs(np.diff(result, axis=1)).max() < 5  # no band's edge
    assert np.abs(np.diff(result, 2, axis=1)).max() < 2.5
    assert np.abs(np.diff(result, axis=0)).max() < 0.1  # no blotch
    assert np.abs(np.diff(result[30, ::10], axis=0)).sum(0).max() < 3 * 255  # no winding through the gamut


def test_a_gray_example_leaves_no_color_fringes(source, example):
    gray, options = example[..., 1], {"match": "distribution", "iterations": 100}
    for result in (gmmct.transfer(source, gray, **options), gmmct.fit_look(source, gray, **options)(source)):
        assert np.ptp(result, axis=2).max() <= 1


def test_distribution_puts_no_halo_beside_an_edge(example):
    source = np.full((300, 300, 3), 0.15, np.float32)
    source[:, 150:] = 0.85
    result = gmmct.transfer(source, example, match="distribution")
    assert delta_e(result[:, :148], result[:, :1].repeat(148, 1)).max() < 4
    assert delta_e(result[:, 152:], result[:, -1:].repeat(148, 1)).max() < 4


@pytest.mark.parametrize(
    ("image", "error", "words"),
    [
        (torch.rand(20, 30, 3), ValueError, r"source .*\(20, 30, 3\).*permute\(2, 0, 1\)"),
        (torch.rand(2, 20, 30, 3), ValueError, r"permute\(0, 3, 1, 2\)"),
        (torch.rand(20, 30), ValueError, r"source\[None\]"),
        (np.zeros((3, 20, 30)), ValueError, r"transpose\(1, 2, 0\)"),
        (np.zeros((20, 30, 2)), ValueError, "1, 3 or 4 channels"),
        (np.zeros((0, 30, 3)), ValueError, "empty"),
        (np.full((4, 4, 3), np.nan), ValueError, "source holds NaN"),
        (np.full((4, 4, 3), 200.0), ValueError, "divide by 255"),
        (torch.full((3, 4, 4), -0.5), ValueError, "normalization"),
        (np.zeros((4, 4, 3), np.int64), TypeError, "int64.*uint8"),
        (np.zeros((4, 4, 3), object), TypeError, "object.*uint8"),
        ([[0.5]], TypeError, "source must be a tensor.*list"),
    ],
)
def test_bad_images_are_explained(image, error, words, example):
    for function in (gmmct.transfer, gmmct.transfer_steps):
        with pytest.raises(error, match=words):
            function(image, example)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"iteration": 3}, TypeError, "unknown option 'iteration'; did you mean 'iterations'"),
        ({"mu": 0.1}, ValueError, r"unstable.*alpha \+ 31.25 \* mu < 2.*below 0.0608"),
        ({"backend": "numpy"}, ValueError, "backend cannot be 'numpy'"),
        ({"device": "cuda:99"}, ValueError, "cuda:99.* not available"),
        ({"config": "a.toml"}, TypeError, "from_toml"),
        ({"every": 0}, ValueError, "every must be at least 1"),
        ({"source_mask": np.ones((3, 3))}, ValueError, r"source_mask .*\(43, 37\)"),
    ],
)
def test_bad_options_are_explained(options, error, words, source, example):
    with pytest.raises(error, match=words):
        gmmct.transfer_steps(source, example, **options)


def test_batches_must_pair_up():
    with pytest.raises(ValueError, match="one example, or one each"):
        gmmct.transfer(torch.rand(3, 3, 4, 4), torch.rand(2, 3, 4, 4))


def test_sizes_past_the_limits_are_refused_at_once(monkeypatch, example):
    with pytest.raises(ValueError, match=r"20000x20000.*GMMCT_MAX_PIXELS"):
        gmmct.transfer(np.broadcast_to(np.uint8(0), (20000, 20000, 3)), example)
    with pytest.raises(ValueError, match="palette_size=None takes at most"):
        gmmct.transfer(example, np.zeros((2100, 2100), np.uint8), palette_size=None)
    monkeypatch.setattr(limits, "free_memory", lambda: 200_000_000)
    with pytest.raises(MemoryError, match=r"needs about .* GB.*use a look"):
        gmmct.transfer(np.zeros((2000, 3000), np.uint8), example, device="cpu")


@st.composite
def images(draw):
    random = np.random.default_rng(draw(st.integers(0, 99)))
    shape = draw(st.integers(1, 24)), draw(st.integers(1, 24)), draw(st.sampled_from([1, 3, 4]))
    values = (1.4 * random.random(shape) - 0.2).clip(0, 1)
    dtype = np.dtype(draw(st.sampled_from(["uint8", "uint16", "float16", "float32", "float64"])))
    return (values * np.iinfo(dtype).max if dtype.kind == "u" else values).astype(dtype)


@settings(max_examples=60)
@given(
    images(),
    images(),
    st.sampled_from([None, "hard", "soft"]),
    st.booleans(),
    st.fixed_dictionaries(
        {
            "iterations": st.integers(0, 6),
            "alpha": st.sampled_from([0.1, 0.5, 1.0]),
            "kernel_size": st.sampled_from([3, 5, 7]),
            "neighbors": st.integers(1, 40),
            "palette_size": st.sampled_from([None, 1, 5, 64, 1024]),
            "match": st.sampled_from(EM_MATCHES),
            "strength": st.sampled_from([0.0, 0.3, 1.0, 1.0]),
        }
    ),
)
def test_any_input_gives_a_valid_picture_on_which_backends_agree(source, example, masking, as_tensor, options):
    example[0, 0] = np.iinfo(example.dtype).max if example.dtype.kind == "u" else 1  # one visible pixel
    noise = np.random.default_rng(0).random(source.shape[:2])
    mask = {None: None, "hard": noise > 0.5, "soft": (2 * noise - 0.5).clip(0, 1)}[masking]
    before, given_ = (source.copy(), example.copy()), torch.from_numpy(source).permute(2, 0, 1) if as_tensor else source
    expected = gmmct.reference.transfer(source, example, source_mask=mask, **options)
    for backend in CPU_BACKENDS:
        result = gmmct.transfer(given_, example, source_mask=mask, **options, **on(backend))
        assert (type(result), result.dtype) == (type(given_), given_.dtype)
        result = result.permute(1, 2, 0).numpy() if as_tensor else result
        assert result.shape == (*source.shape[:2], max(3, source.shape[2]))
        assert result.dtype.kind == "u" or 0 <= result.min() <= result.max() <= 1
        assert np.array_equal(result[..., 3:], source[..., 3:])
        assert_agree(result, expected)
    assert np.array_equal(source, before[0])
    assert np.array_equal(example, before[1])
