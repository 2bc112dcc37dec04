import io
import pickle
import tracemalloc

import numpy as np
import pytest
import torch
from helpers import BACKENDS, MATCHES, bare_tree, briefly, delta_e, gmmct, on, tensor
from PIL import Image, ImageCms
from scipy import ndimage
from torch.utils._python_dispatch import TorchDispatchMode

from gmmct_torch import ColorTransfer, fit_look, read_image, transfer, transfer_steps, write_image
from gmmct_torch.cli.samples import photograph

PAINTS = np.array([[0, 0, 0], [255, 0, 0], [0, 255, 0], [255, 255, 255]], np.uint8)


def quarters(image):
    height, width = image.shape[:2]
    return 2 * (np.arange(height)[:, None] >= height // 2) + (np.arange(width) >= width // 2)


def textured(colors, labels, seed=0):
    grain = ndimage.gaussian_filter(np.random.default_rng(seed).normal(0, 12, (*labels.shape, 3)), (1, 1, 0))
    return np.rint(np.array(colors)[labels] + grain).clip(0, 255).astype(np.uint8)


def landscape(height, width):
    """A sky over hills, their labels, and an example in which the sky is the darker one."""
    labels = (np.arange(height)[:, None] > height * (0.5 + 0.15 * np.sin(np.arange(width) * 9 / width))).astype(int)
    theirs = quarters(np.zeros((80, 120))) // 2
    return (
        textured([(120, 160, 220), (60, 90, 40)], labels),
        labels,
        textured([(90, 50, 90), (200, 170, 90)], theirs),
        theirs,
    )


def regions(source, example, ours, theirs, **options):
    return transfer(source, example, source_labels=ours, example_labels=theirs, **options)


@pytest.mark.parametrize("match", ["distribution", "grade"])
@pytest.mark.parametrize("shift", [0, 5, -5])
@pytest.mark.parametrize("size", [(200, 300), (466, 700)])
def test_borders_follow_the_picture_without_rim_or_halo(match, shift, size):
    source, labels, example, theirs = landscape(*size)
    painted = ndimage.shift(labels, (shift, shift), order=0, mode="nearest")
    result = regions(source, example, painted, theirs, **briefly(match, 30))
    for label in (0, 1):
        inside, wanted = labels == label, example[theirs == label].mean(0) / 255
        depth, errors = (
            ndimage.distance_transform_edt(inside).round(),
            delta_e(result, np.broadcast_to(wanted, source.shape)),
        )
        assert errors[depth > 30].mean() < 8
        assert max(errors[depth == each].mean() for each in range(1, 30)) < errors[depth > 30].mean() + 3.5


@pytest.mark.parametrize("match", MATCHES)
def test_a_border_across_a_flat_area_is_a_slow_blend(match):
    _, labels, example, theirs = landscape(300, 400)
    result = regions(np.full((300, 400, 3), 128, np.uint8), example, labels, theirs, match=match)
    whole = delta_e(result[:1], result[-1:]).mean()
    assert whole > 30
    assert delta_e(result[1:], result[:-1]).max() < whole / 5


@pytest.mark.parametrize("match", MATCHES)
def test_one_label_everywhere_changes_nothing(source, example, match):
    ours, theirs = (np.full(each.shape[:2], 7) for each in (source, example))
    plain = transfer(source, example, **briefly(match))
    assert np.array_equal(regions(source, example, ours, theirs, **briefly(match)), plain)
    assert np.array_equal(
        ColorTransfer(example, example_labels=theirs, **briefly(match))(source, source_labels=ours), plain
    )


def jpeg(labels):
    stream = io.BytesIO()
    Image.fromarray(PAINTS[labels]).save(stream, "JPEG", quality=60)
    return Image.open(stream)


def indexed(labels):
    image = Image.fromarray(labels.astype(np.uint8))
    image.putpalette(np.random.default_rng(labels.size).bytes(768))  # The two maps' palettes differ.
    image.info["icc_profile"] = ImageCms.ImageCmsProfile(ImageCms.createProfile("LAB")).tobytes()
    return image


def scores(labels):
    return torch.nn.functional.one_hot(torch.from_numpy(labels), 21).permute(2, 0, 1)[None] * 9.0 - 4


def resized(labels):
    return Image.fromarray(PAINTS[labels]).resize(
        (2 * labels.shape[1] + 3, 2 * labels.shape[0]), Image.Resampling.LANCZOS
    )


FORMS = {
    "tensor": torch.from_numpy,
    "batch": lambda labels: torch.from_numpy(labels)[None, None].int() * 1000 - 1,
    "bytes": lambda labels: labels.astype(np.uint8),
    "whole floats": lambda labels: labels.astype(np.float32),
    "logits": scores,
    "probabilities": lambda labels: scores(labels).softmax(1).half(),
    "channels last": lambda labels: scores(labels)[0].softmax(0).permute(1, 2, 0).numpy(),
    "small scores": lambda labels: scores(labels[::2, ::2]),
    "palette": indexed,
    "painted": lambda labels: PAINTS[labels],
    "painted tensor": lambda labels: tensor(PAINTS[labels]),
    "jpeg": jpeg,
    "resized": resized,
    "soft gray": lambda labels: ndimage.gaussian_filter((85 * labels).astype(np.uint8), 0.7),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_map_gives_the_same_picture(form, recwarn):
    source, example = photograph("astronaut")[::4, ::4], photograph("coffee")[::4, ::4]
    ours, theirs = quarters(source), 3 - quarters(example)
    expected = regions(source, example, ours, theirs, match="grade", scene="different")
    result = regions(source, example, FORMS[form](ours), FORMS[form](theirs), match="grade", scene="different")
    assert delta_e(result, expected).mean() < 1 < 5 < delta_e(transfer(source, example, match="grade"), expected).mean()
    assert not recwarn


@pytest.mark.parametrize("match", MATCHES)
def test_lonely_and_tiny_regions_take_the_whole_transfer(match):
    source, example = photograph("astronaut")[::4, ::4], photograph("coffee")[::4, ::4]
    ours, theirs = quarters(source) // 2, 2 * (quarters(example) // 2)
    ours[5:7, 5:7] = 2
    with pytest.warns(UserWarning) as notes:
        result = regions(source, example, ours, theirs, **briefly(match))
    assert [str(each.message).split(",")[0] for each in notes] == [
        "region 1 is missing from example_labels",
        "region 2 is too small to fit",
    ]
    assert delta_e(result, transfer(source, example, **briefly(match)))[100:].max() < 1


@pytest.mark.parametrize(
    ("ours", "theirs", "cause"),
    [
        (quarters, lambda _: None, "source_labels was given without example_labels"),
        (lambda _: None, quarters, "example_labels was given without source_labels"),
        (quarters, lambda image: quarters(image) + 4, "no label in common"),
        (lambda image: image, quarters, "source_labels looks like a photograph"),
        (quarters, lambda image: image[..., 0], "example_labels looks like a photograph"),
        (lambda image: np.indices(image.shape[:2])[0], quarters, "more than 64 regions"),
        (lambda image: quarters(image)[:60], quarters, "must have about that shape"),
    ],
)
def test_bad_maps_are_refused_by_name(ours, theirs, cause):
    source, example = photograph("astronaut")[::3, ::3], photograph("coffee")[::3, ::3]
    with pytest.raises(ValueError, match=cause):
        regions(source, example, ours(source), theirs(example))


def test_a_look_says_why_it_has_no_regions(source, example):
    with pytest.raises(ValueError, match="one table"):
        fit_look(source, example, source_labels=quarters(source), example_labels=quarters(example))


@pytest.mark.parametrize("match", MATCHES)
def test_batches_steps_and_layers_agree(source, example, match):
    sources, ours = np.stack([source, source[::-1]]), np.stack([quarters(source), quarters(source) % 2])
    options = briefly(match) | {"example_labels": quarters(example)}
    batch = transfer(sources, example, source_labels=ours, **options)
    for image, labels, result in zip(sources, ours, batch, strict=True):
        assert delta_e(transfer(image, example, source_labels=labels, **options), result).max() < 1.5
    *_, last = transfer_steps(sources, example, source_labels=ours, **options)
    assert np.array_equal(last.image, batch) and last.nll.isfinite().all()
    restored = ColorTransfer(**briefly(match))
    restored.load_state_dict(pickle.loads(pickle.dumps(ColorTransfer(example, **options))).state_dict())
    assert delta_e(restored(sources, source_labels=ours), batch).max() < 1.5


@pytest.mark.parametrize("match", MATCHES)
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
def test_masks_and_alpha_are_kept(match, dtype):
    source, labels, example, theirs = landscape(330, 420)
    rgba, mask = np.dstack([source, np.full(labels.shape, 255, np.uint8)]), np.ones(labels.shape)
    rgba[:, :50, 3], mask[:, -50:] = 0, 0
    rgba = rgba.astype(dtype) * dtype({np.uint8: 1, np.uint16: 257, np.float32: 1 / 256}[dtype])
    result = regions(rgba, example, labels, theirs, source_mask=mask, **briefly(match))
    assert all(np.array_equal(result[part], rgba[part]) for part in (np.s_[:, :50], np.s_[:, -50:], np.s_[..., 3]))
    assert (result != rgba).any(2)[:, 50:-50].mean() > 0.99


@pytest.mark.parametrize("match", MATCHES)
def test_gradients_reach_each_region_of_the_example(match):
    source, labels, example, theirs = landscape(60, 80)
    source, example = tensor(source).requires_grad_(), tensor(example).requires_grad_()
    regions(source, example, labels, theirs, **briefly(match))[:, :8].sum().backward()
    assert source.grad.isfinite().all() and source.grad.abs().sum() > 0
    assert example.grad[:, :40].sum() > 0 and example.grad[:, 40:].abs().sum() == 0


@pytest.mark.parametrize("backend", BACKENDS[1:])
def test_backends_agree(source, example, backend):
    arguments = source, example[::3, ::3], quarters(source) // 2, quarters(example[::3, ::3]) // 2
    results = (regions(*arguments, match="grade", **on(each)) for each in ("torch", backend))
    assert delta_e(*results).mean() < 0.1


def test_a_shared_scene_is_put_right_in_each_region():
    truth = photograph("coffee")
    labels = quarters(truth) % 2
    source = np.rint(truth * np.array([[1, 0.8, 0.6], [0.6, 0.9, 1]])[labels]).astype(np.uint8)
    result = regions(source, truth, labels, labels, match="grade", scene="same")
    assert delta_e(result, truth).mean() < 0.5 * delta_e(transfer(source, truth, match="grade"), truth).mean()


def test_the_command_takes_palette_files(tmp_path, monkeypatch, source, example, capsys):
    monkeypatch.chdir(tmp_path)
    ours, theirs = quarters(source), quarters(example).clip(max=2)
    write_image("a.png", source)
    write_image("b.png", example)
    indexed(ours).save("c.png")
    indexed(theirs).save("d.png")
    assert gmmct("transfer", "a.png", "b.png", "-o", "e.png", "--source-labels=c.png", "--example-labels=d.png") == 0
    assert "note: region 3 is missing" in capsys.readouterr().err
    with pytest.warns(UserWarning):
        assert np.array_equal(read_image("e.png"), regions(source, example, ours, theirs))


@pytest.mark.parametrize("match", ["grade", "distribution"])
def test_paint_over_a_bare_tree_leaves_the_sky_between_its_twigs(match):
    twigs, crown = bare_tree(300, 400)
    ground = np.indices(twigs.shape)[0] > 250
    source = np.where((twigs | ground)[..., None], textured([(60, 50, 30)], 0 * twigs), np.uint8([130, 170, 230]))
    *_, example, theirs = landscape(8, 8)
    result = regions(source, example, (crown | twigs | ground).astype(int), theirs, **briefly(match, 30))
    between = crown & ~ndimage.binary_dilation(twigs, iterations=2)
    assert delta_e(result, np.broadcast_to(result[20, 20], result.shape))[between].mean() < 4
    assert delta_e(result[-10:], np.broadcast_to(example[-1].mean(0) / 255, result[-10:].shape)).mean() < 12


def test_in_one_table_the_larger_part_wins():
    """Three quarters of one gray are to turn red, and a quarter green."""
    ours, theirs = (quarters(np.zeros((96, 96))) == 3).astype(int), quarters(np.zeros((80, 120))) // 2
    source, example = textured([(128, 128, 128)], 0 * ours), textured([(200, 60, 50), (50, 180, 70)], theirs)
    for labels, winner in ((ours, example[:40]), (1 - ours, example[40:])):
        look = fit_look(source, example, match="grade", source_labels=labels, example_labels=theirs)
        assert delta_e(look(source).mean((0, 1)) / 255, winner.mean((0, 1)) / 255) < 10


def test_one_table_follows_labels_where_statistics_would_not():
    source, labels, example, theirs = landscape(120, 160)
    look = fit_look([source] * 2, example, match="grade", source_labels=[labels] * 2, example_labels=theirs)
    wanted = regions(source, example, labels, theirs, match="grade")
    assert delta_e(look(source), wanted).mean() < 0.4 * delta_e(transfer(source, example, match="grade"), wanted).mean()


def test_the_memory_for_a_strip_follows_its_pixels(example):
    """It is the largest array that is judged, and not the process."""
    strip = np.tile(example[:8], (1, 69, 1))[:, :8192]
    labels, largest = np.indices(strip.shape[:2])[1] // 4096, [0]

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            largest.append(result.untyped_storage().nbytes() if torch.is_tensor(result) else 0)
            return result

    tracemalloc.start()
    try:
        with Watch():
            regions(strip, example, labels, quarters(example) // 2, match="grade", scene="different", backend="torch")
        largest.append(tracemalloc.get_traced_memory()[1])
    finally:
        tracemalloc.stop()
    assert max(largest) < 1000 * labels.size
