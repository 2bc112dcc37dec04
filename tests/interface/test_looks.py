import copy
import pickle
import shutil
import subprocess

import numpy as np
import pytest
import safetensors.numpy
import torch
from helpers import EM_MATCHES, ROOT, assert_agree, delta_e, tensor, unit
from kornia.filters import laplacian
from PIL import Image

import gmmct_torch as gmmct
from gmmct_torch.cli.samples import photograph
from gmmct_torch.ops.blur import apply_blur, equivalent_blur

each_match = pytest.mark.parametrize("match", EM_MATCHES)


@each_match
@pytest.mark.parametrize("strength", [1.0, 0.5])
def test_comes_close_to_transfer(match, strength):
    source, example = photograph("rocket"), photograph("coffee")
    options = {"match": match, "strength": strength}
    look, expected = gmmct.fit_look(source, example, **options), gmmct.transfer(source, example, **options)
    assert delta_e(look(source), expected).mean() < 1.5
    assert delta_e(look(source, blur=False), expected).mean() < 0.2 * delta_e(source, expected).mean()


@pytest.mark.parametrize("config", [gmmct.Config(), gmmct.Config(mu=0.02, kernel_size=7), gmmct.Config(iterations=4)])
def test_one_blur_stands_for_the_recursion(config, source):
    target, displacement = tensor(source)[None], torch.zeros(1, 3, 43, 37)
    for _ in range(config.iterations):
        smoothing = config.mu * laplacian(displacement, config.kernel_size, "replicate", normalized=False)
        displacement = displacement + config.alpha * (target - displacement) + smoothing
    sharp = target * (1 - (1 - config.alpha) ** config.iterations)
    blurred = apply_blur(sharp, None, equivalent_blur(config, sharp.device))
    assert (blurred - displacement)[..., 8:-8, 8:-8].abs().mean() < 0.07 * (sharp - displacement).abs().mean()


@each_match
def test_applies_to_any_kind_and_size(match, source, example):
    look = gmmct.fit_look(source, example, match=match)
    expected = look(source)
    assert np.array_equal(look(Image.fromarray(source)), expected)
    batch = look(torch.stack([tensor(source), tensor(source // 2)]))
    assert np.abs(255 * batch[0].permute(1, 2, 0).numpy() - expected).max() <= 0.51
    assert look(np.zeros((1, 1), np.uint16)).shape == (1, 1, 3)
    assert look(tensor(example).half()).dtype == torch.float16
    assert_agree(look(unit(source), backend="torch"), look(unit(source)))
    assert_agree(gmmct.fit_look(source, example, match=match, backend="torch")(unit(source)), look(unit(source)))


@each_match
def test_without_the_blur_a_color_always_gets_the_same_result(match, source, example):
    look = gmmct.fit_look(source, example, match=match, blur=False)
    order = np.random.default_rng(0).permutation(len(source))
    assert np.array_equal(look(source[order]), look(source)[order])
    assert not np.array_equal(look(source, blur=True), look(source))


@each_match
def test_a_frame_does_not_flicker_where_nothing_changed(match, example):
    frame, changed = photograph("chelsea"), photograph("chelsea")
    changed[:, :150] = 255
    look = gmmct.fit_look(frame, example, match=match)
    assert np.array_equal(look(frame)[:, 200:], look(changed)[:, 200:])
    assert np.array_equal(look(frame, blur=False)[:, 150:], look(changed, blur=False)[:, 150:])


@each_match
def test_colors_that_the_source_lacked_map_smoothly(match):
    look = gmmct.fit_look(photograph("chelsea"), photograph("astronaut"), match=match)
    for ends in ([(0, 1, 0), (0, 0, 1)], [(0, 1, 1), (0, 0.2, 0)], [(1, 0, 1), (0, 0, 0.5)]):
        ramp = np.linspace(*np.float32(ends), 256)[None]
        assert np.abs(np.diff(look(ramp, blur=False), axis=1)).max() < 4 / 255


@each_match
def test_frames_and_masks(match, source, example):
    frames = [source, source[..., ::-1]]
    both = gmmct.fit_look(frames, example, match=match)
    assert_agree(
        both.table.numpy(),
        gmmct.fit_look(torch.stack([tensor(each) for each in frames]), example, match=match).table.numpy(),
    )
    first = gmmct.fit_look(source, example, match=match)
    assert not torch.allclose(both.table, first.table, atol=0.01)
    masked = gmmct.fit_look(frames, example, source_mask=[None, np.zeros(source.shape[:2])], match=match)
    assert torch.equal(masked.table, first.table)
    assert np.array_equal(
        gmmct.fit_look(source, example, source_mask=np.zeros(source.shape[:2]), match=match)(source), source
    )

    mask = np.zeros(source.shape[:2])
    mask[10:] = 0.5
    result = first(unit(source), mask=mask)
    assert np.array_equal(result[:10], unit(source)[:10])
    assert np.median(delta_e(result, source)[25:] / delta_e(first(unit(source)), source)[25:]) == pytest.approx(
        0.5, abs=0.01
    )


@each_match
def test_saves_loads_and_copies(match, source, example, tmp_path):
    look = gmmct.fit_look(source, example, match=match, mu=0.01, blur=False)
    look.save(tmp_path / "a look")
    other = gmmct.fit_look(example, source)
    other.load_state_dict(look.state_dict())
    assert not gmmct.Look.load(tmp_path / "a look").blur
    for twin in (
        gmmct.Look.load(tmp_path / "a look"),
        pickle.loads(pickle.dumps(look)),
        copy.deepcopy(look).half(),
        other,
    ):
        assert np.array_equal(twin(source, blur=True), look(source, blur=True))


def test_damaged_and_foreign_files_are_named(tmp_path):
    good = (ROOT / "tests/data/version-1-nearest.look").read_bytes()
    cases = {
        b"": "not a look",
        good[:-100]: "damaged",
        good[:9000] + bytes([good[9000] ^ 1]) + good[9001:]: "checksum",
        good.replace(b'"version":"1"', b'"version":"3"'): "version 3.*upgrade",
        pickle.dumps({"table": 1}): "not a look",
        safetensors.numpy.save({"table": np.zeros(3)}): "other safetensors",
    }
    for content, words in cases.items():
        (tmp_path / "mine.look").write_bytes(content)
        with pytest.raises(ValueError, match=f"mine.look.*{words}"):
            gmmct.Look.load(tmp_path / "mine.look")


@pytest.fixture(params=EM_MATCHES)
def exported(request, source, example, tmp_path):
    look = gmmct.fit_look(source, example, match=request.param, blur=False)
    look.to_cube(tmp_path / "look.cube")
    colors = np.random.default_rng(0).integers(0, 256, (100, 100, 3), np.uint8)
    return colors, look(colors).astype(int)


def test_opencolorio_reads_our_cube(exported, tmp_path):
    ocio = pytest.importorskip("PyOpenColorIO")
    pixels = unit(exported[0])
    transform = ocio.FileTransform(str(tmp_path / "look.cube"), interpolation=ocio.INTERP_LINEAR)
    ocio.Config.CreateRaw().getProcessor(transform).getDefaultCPUProcessor().applyRGB(pixels)
    assert np.abs(255 * pixels - exported[1]).max() < 0.51


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed")
def test_ffmpeg_reads_our_cube(exported, tmp_path):
    gmmct.write_image(tmp_path / "in.png", exported[0])
    command = ["ffmpeg", "-v", "error", "-i", "in.png", "-vf", "lut3d=look.cube:interp=trilinear", "out.png"]
    subprocess.run(command, cwd=tmp_path, check=True, stdin=subprocess.DEVNULL)
    assert np.abs(np.array(Image.open(tmp_path / "out.png")) - exported[1]).max() <= 1
