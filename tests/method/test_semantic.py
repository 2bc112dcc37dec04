"""``semantic=True``, with the real model."""

import importlib.util
import shutil
import threading
import warnings
from pathlib import Path
from types import SimpleNamespace

import huggingface_hub
import numpy as np
import pytest
import torch
from helpers import MATCHES, bare_tree, briefly, delta_e, python, scaled, tensor
from helpers import gmmct as command
from scipy import ndimage

import gmmct_torch as gmmct
from benchmarks.glow import glow
from gmmct_torch.cli.samples import photograph
from gmmct_torch.method.regions.semantic import _without_outlines, model

SEMANTIC = {"match": "grade", "scene": "different", "semantic": True}


@pytest.fixture(scope="module", autouse=True)
def _features_once():
    """The model is the slow part, and most tests show it the same few pictures."""
    compute, known = model.features_of, {}

    def remembered(image):
        mass = image.mass()
        parts = [image.pixels, *([] if mass is None else [mass])]
        key = tuple(part.detach().numpy().tobytes() for part in parts)
        if key not in known:
            known[key] = compute(image)
        return known[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(model, "features_of", remembered)
        yield


@pytest.fixture
def pagoda():
    return photograph("pagoda")[::3, ::3].copy()


@pytest.fixture
def swapped(pagoda):
    """The pagoda, mirrored, with a dark blue sky and bright orange walls. Statistics would send sky to wall."""
    is_sky = pagoda.min(2) > 170
    truth = np.where(is_sky[..., None], pagoda * [0.2, 0.3, 0.6], 70 + pagoda * [0.7, 0.45, 0.1]).astype(np.uint8)
    return truth[:, ::-1].copy(), truth


@pytest.mark.parametrize(("match", "share"), [("grade", 0.4), ("distribution", 0.4), ("nearest", 0.8)])
def test_sky_goes_to_sky(match, share, pagoda, swapped):
    example, truth = swapped
    options = briefly(match, 30) | ({"scene": "different"} if match == "grade" else {})
    plain, semantic = (gmmct.transfer(pagoda, example, semantic=switch, **options) for switch in (False, True))
    assert delta_e(semantic, truth).mean() < share * delta_e(plain, truth).mean()


@pytest.mark.parametrize("match", MATCHES)
def test_a_picture_matched_to_itself_stays(match, pagoda):
    assert delta_e(gmmct.transfer(pagoda, pagoda, semantic=True, **briefly(match)), pagoda).mean() < 0.5


@pytest.mark.parametrize("kind", ["flat", "swatches", "ramp"])
def test_where_nothing_corresponds_it_is_the_plain_match(kind, pagoda):
    colors = np.uint8([[200, 60, 40], [240, 200, 90], [30, 90, 140], [20, 30, 40]])
    rows = {"flat": colors[:1].repeat(160, 0), "swatches": colors.repeat(40, 0), "ramp": np.linspace(*colors[1:3], 160)}
    example = rows[kind].astype(np.uint8)[None].repeat(120, 0)
    plain = gmmct.transfer(pagoda, example, match="grade")
    assert delta_e(gmmct.transfer(pagoda, example, **SEMANTIC), plain).max() < 1


def test_a_region_that_is_only_an_outline_fades_and_a_small_thing_stays():
    sky, ground, outline, lips = range(4)
    weights = np.zeros((100, 100, 4), np.float32)
    weights[:50, :, sky] = weights[50:, :, ground] = 1
    weights[30:50] = 0.85, 0, 0.15, 0
    weights[70:73, 40:46] = 0, 0.3, 0, 0.7
    faded = _without_outlines(weights)
    assert faded[..., outline].max() < 0.001
    assert faded[71, 42, lips] == pytest.approx(0.7)
    assert np.allclose(faded.sum(2), 1)


def test_masks_alpha_strength_and_batches(pagoda, swapped):
    mask = np.ones(pagoda.shape[:2], bool)
    mask[:, -40:] = False
    masked = gmmct.transfer(pagoda, swapped[0], source_mask=mask, **SEMANTIC)
    assert np.array_equal(masked[~mask], pagoda[~mask])

    hidden = np.dstack([np.where(mask[..., None], pagoda, 77), 255 * mask]).astype(np.uint8)
    assert delta_e(gmmct.transfer(hidden, swapped[0], **SEMANTIC), masked)[mask].mean() < 0.1

    full, half = gmmct.transfer(np.stack([pagoda] * 2), swapped[0], strength=np.array([1, 0.5]), **SEMANTIC)
    assert np.array_equal(full, gmmct.transfer(pagoda, swapped[0], **SEMANTIC))
    assert delta_e(half, pagoda).mean() == pytest.approx(delta_e(full, pagoda).mean() / 2, rel=0.05)


def test_labels_win_where_they_pair(pagoda, swapped):
    example = swapped[0].copy()
    example[:20, :30] = 30, 200, 60
    ours, theirs = np.ones(pagoda.shape[:2], np.uint8), np.full(pagoda.shape[:2], 2, np.uint8)
    ours[:30, -60:], theirs[:20, :30] = 7, 7
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        result = gmmct.transfer(pagoda, example, source_labels=ours, example_labels=theirs, **SEMANTIC)
    assert np.median(delta_e(result[:10, -20:], example[:10, :20])) < 15
    assert delta_e(result, swapped[1])[90:].mean() < 0.5 * delta_e(pagoda, swapped[1])[90:].mean()


def test_a_layer_stores_the_features_and_no_weights(pagoda, swapped):
    state = gmmct.ColorTransfer(swapped[0], **SEMANTIC).state_dict()
    assert 200_000 < sum(buffer.numel() for buffer in state.values()) < 1_000_000  # The model has 22 million.
    layer = gmmct.ColorTransfer(**SEMANTIC)
    layer.load_state_dict(state)
    *_, last = gmmct.transfer_steps(pagoda, swapped[0], every=6, **SEMANTIC)
    assert np.array_equal(layer(pagoda), last.image)

    layer.load_state_dict(gmmct.ColorTransfer(swapped[0], match="grade").state_dict())
    with pytest.raises(ValueError, match="stored without semantic=True"):
        layer(pagoda)


def test_gradients_flow_through_the_colors(pagoda, swapped):
    images = [tensor(image).requires_grad_() for image in (pagoda, swapped[0])]
    slopes = torch.autograd.grad(gmmct.transfer(*images, **SEMANTIC).sum(), images)
    assert all(slope.isfinite().all() for slope in slopes)
    assert slopes[1].sum() == pytest.approx(pagoda.size, rel=0.3)  # A brighter example, a brighter result


def test_the_sky_between_twigs_ends_like_the_sky_beside_them():
    source = photograph("rocket")[:, :, ::-1] // 2 + np.uint8([40, 80, 120])
    source[:380] = source[:380].mean((0, 1))
    twigs, crown = bare_tree(*source.shape[:2])
    source[twigs] = 60, 45, 30
    result = gmmct.transfer(source, photograph("pagoda"), **SEMANTIC)
    between = crown & ~ndimage.binary_dilation(twigs, iterations=2)
    assert delta_e(result[between].mean(0) / 255, result[120:220, 60:180].mean((0, 1)) / 255) < 4


def test_a_regions_stray_colors_do_not_tear_flat_areas():
    source, example = (photograph(name)[::2, ::2] for name in ("meadow", "pagoda"))
    assert glow(gmmct.transfer(source, example, semantic=True), source) < 3.8


def test_a_pale_example_leaves_some_of_the_contrast(pagoda):
    pale = scaled(pagoda[:, ::-1] + 600.0, 0.25)
    assert gmmct.transfer(pagoda, pale, **SEMANTIC).mean(2).std() > 1.5 * pale.mean(2).std()


def test_one_table_for_a_look_and_a_clip(pagoda, swapped, tmp_path, monkeypatch):
    example, truth = swapped
    look = gmmct.fit_look(pagoda, example, **SEMANTIC)
    plain = gmmct.transfer(pagoda, example, match="grade", scene="different")
    assert delta_e(look(pagoda), truth).mean() < 0.6 * delta_e(plain, truth).mean()
    look.to_cube(tmp_path / "a.cube")
    assert delta_e(gmmct.Look.load(tmp_path / "a.cube")(pagoda), look(pagoda)).max() < 1

    seen, compute = [], model.features_of
    monkeypatch.setattr(model, "features_of", lambda image: seen.append(image) or compute(image))
    frames = list(gmmct.transfer_frames([pagoda] * 20, example, **SEMANTIC))
    assert len(seen) <= 4 and np.array_equal(frames[0], frames[-1])
    assert delta_e(frames[0], look(pagoda)).mean() < 1


def test_only_a_grade_fits_one_table_to_regions(source):
    with pytest.raises(ValueError, match="look cannot hold semantic=True with match='nearest'"):
        gmmct.fit_look(source, source, semantic=True)
    with pytest.raises(ValueError, match="no use for semantic=True"):
        gmmct.transfer_frames([source], [source], paired=True, semantic=True)


def test_the_commands(pagoda, swapped, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    gmmct.write_image("in/a.png", pagoda)
    gmmct.write_image("example.png", swapped[0])
    flags = "--match=grade", "--scene=different", "--semantic"
    assert command("transfer", "in/a.png", "example.png", "-o", "a.png", "--regions=sheet.png", *flags) == 0
    assert command("batch", "in", "example.png", "-o", "out", *flags) == 0
    for name in ("a.png", "out/a.png"):
        assert np.array_equal(gmmct.read_image(name), gmmct.transfer(pagoda, swapped[0], **SEMANTIC))
    sheet = gmmct.read_image("sheet.png")
    assert (np.ptp(sheet[len(sheet) // 2 :], axis=2) > 50).mean() > 0.15  # The lower row is gray, and tinted.
    assert command("look", "fit", "in/a.png", "example.png", "-o", "a.look", *flags) == 0
    assert gmmct.Look.load("a.look").table.equal(gmmct.fit_look(pagoda, swapped[0], **SEMANTIC).table)
    assert command("transfer", "in/a.png", "example.png", "-o", "a.png", "--regions=sheet.png") == 2
    assert "add --semantic" in capsys.readouterr().err


def test_nothing_else_imports_the_model():
    program = (
        "import sys, torch, gmmct_torch as g; g.transfer(*torch.rand(2, 3, 40, 40), match='grade', backend='torch')"
    )
    assert python("-c", program + "; print({'transformers', 'huggingface_hub'} & set(sys.modules))").stdout == "set()\n"


class TestGettingTheModel:
    @pytest.fixture(autouse=True)
    def _not_loaded(self, monkeypatch):
        self.folder = Path(model._fetch(model.DEFAULT_MODEL))
        monkeypatch.setattr(model, "_loaded", {})

    def assert_says(self, words):
        with pytest.raises(ValueError, match=words) as caught:
            model.load(torch.device("cpu"))
        assert "\n" not in str(caught.value)

    def test_a_folder_is_loaded_once_and_leaves_the_random_numbers(self, monkeypatch):
        monkeypatch.setenv("GMMCT_MODEL", str(self.folder))
        state = torch.get_rng_state()
        assert model.load(torch.device("cpu")) is model.load(torch.device("cpu"))
        assert torch.equal(torch.get_rng_state(), state)

    def test_what_another_thread_draws_meanwhile_is_not_rewound(self, monkeypatch):
        read, drawn = model._read, []

        def read_beside_a_draw(name):
            thread = threading.Thread(target=lambda: drawn.append(torch.rand(4)))
            thread.start()
            thread.join()
            return read(name)

        monkeypatch.setattr(model, "_read", read_beside_a_draw)
        model.load(torch.device("cpu"))
        assert not torch.rand(4).equal(drawn[0])

    def test_a_broken_torchvision_is_named(self, monkeypatch):
        broken = {"__name__": "torchvision.ops"}
        exec("def register(name): raise RuntimeError('operator torchvision::nms does not exist')", broken)
        monkeypatch.setattr(model, "importlib", SimpleNamespace(util=importlib.util, import_module=broken["register"]))
        self.assert_says("as torchvision is broken .*nms does not exist")

    def test_a_missing_extra(self, monkeypatch):
        find = importlib.util.find_spec
        monkeypatch.setattr(importlib.util, "find_spec", lambda name: None if name == "transformers" else find(name))
        self.assert_says(r"install gmmct-torch\[semantic\]")

    def test_no_network(self, monkeypatch, tmp_path, capsys):
        monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
        monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
        self.assert_says("cannot be downloaded .* check the network")
        assert importlib.import_module("gmmct_torch.cli.demo")._semantic() is None
        assert "the row for --semantic is left out" in capsys.readouterr().err

    def test_a_damaged_cache(self, monkeypatch, tmp_path):
        snapshot = tmp_path / "models--facebook--dinov2-small/snapshots/0"
        snapshot.mkdir(parents=True)
        shutil.copy(self.folder / "config.json", snapshot)
        (snapshot / "model.safetensors").write_bytes(b"cut short")
        monkeypatch.setattr(model, "_fetch", lambda name: str(snapshot))
        self.assert_says("damaged .* delete .*models--facebook--dinov2-small to download it again")

    def test_pickled_weights_are_not_opened(self, monkeypatch, tmp_path):
        shutil.copy(self.folder / "config.json", tmp_path)
        torch.save({}, tmp_path / "pytorch_model.bin")
        monkeypatch.setenv("GMMCT_MODEL", str(tmp_path))
        monkeypatch.setattr(torch, "load", lambda *args, **kwargs: pytest.fail("a pickle was opened"))
        self.assert_says("DINOv2 in safetensors")
