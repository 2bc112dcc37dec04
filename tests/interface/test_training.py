"""``exact=False``, gradients that are worth following, and layers as ordinary modules."""

import dataclasses
import io
import pickle

import numpy as np
import pytest
import torch
from helpers import BACKENDS, EM_MATCHES, MATCHES, briefly, delta_e, on, tensor
from torch import nn

import gmmct_torch as gmmct
from benchmarks.pairs import blocks
from benchmarks.slopes import slope_error, small
from gmmct_torch.cli.samples import photograph

each_em_match = pytest.mark.parametrize("match", EM_MATCHES)


@pytest.fixture
def image():
    return small(photograph("chelsea"))


@pytest.fixture
def colors():
    return small(photograph("rocket"))


def optimized(parameters, loss, steps, rate):
    """The share of the first loss that is left."""
    optimizer, losses = torch.optim.Adam(parameters, rate), []
    for _ in range(steps):
        optimizer.zero_grad()
        losses.append(loss())
        losses[-1].backward()
        optimizer.step()
    return (losses[-1] / losses[0]).item()


@each_em_match
def test_inexact_lies_near_exact_and_is_the_look(match, example):
    source = tensor(photograph("astronaut")[::2, ::2])
    quick = gmmct.transfer(source, example, match=match, exact=False)
    assert delta_e(quick, gmmct.transfer(source, example, match=match)).mean() < 0.15 * delta_e(quick, source).mean()
    assert delta_e(quick, gmmct.fit_look(source, example, match=match, exact=False)(source)).max() < 0.01


@each_em_match
@pytest.mark.parametrize("backend", BACKENDS)
def test_an_inexact_batch_with_masks_equals_its_images(match, backend, source, example):
    batch, masks = (
        torch.stack([tensor(source[:12, :12]), tensor(255 - source[:12, :12])]),
        torch.rand(2, 12, 12).round(),
    )
    options, strengths = {"match": match, "exact": False, "iterations": 3, "palette_size": 32}, torch.tensor([0.5, 1.0])
    result = gmmct.transfer(batch, example, source_mask=masks, strength=strengths, **options, **on(backend))
    assert torch.equal(result.movedim(1, -1)[masks == 0], batch.movedim(1, -1)[masks == 0])
    for index in range(2):
        hidden = torch.where(masks[index] > 0, batch[index], 0.9)  # What is not selected steers nothing.
        single = gmmct.transfer(hidden, example, source_mask=masks[index], strength=strengths[index], **options)
        assert delta_e(result[index], single)[masks[index] > 0].mean() < 0.05


@each_em_match
def test_inexact_steps_and_regions(match, source, example):
    options = {"match": match, "exact": False}
    steps = list(gmmct.transfer_steps(source, example, every=20, **options))
    assert np.array_equal(steps[0].image, gmmct.transfer(source, example, iterations=20, **options))
    assert np.array_equal(steps[-1].image, gmmct.transfer(source, example, **options)) and steps[-1].nll != steps[0].nll
    labels = {"source_labels": blocks(source, 2), "example_labels": 1 - blocks(example, 2), "match": match}
    quick, exact = (gmmct.transfer(source, example, exact=each, **labels) for each in (False, True))
    assert delta_e(quick, exact).mean() < 0.5 * delta_e(steps[-1].image, exact).mean()


def test_a_gray_example_leaves_no_color_in_a_speck_that_no_sample_hit(example):
    source = np.full((300, 300, 3), 120, np.uint8)
    source[100:102, 100:102] = 250, 10, 10
    result = gmmct.transfer(source, example.mean(2).astype(np.uint8), exact=False, mu=0)
    assert np.ptp(result[100, 100]) < 12


@each_em_match
def test_inexact_gradients_tell_the_truth(match, image, colors):
    assert slope_error(lambda x: gmmct.transfer(x, colors, match=match, exact=False), image) < 0.5
    assert slope_error(lambda x: gmmct.transfer(image, x, match=match, exact=False), colors) < 0.5


@pytest.mark.usefixtures("fresh_choices")
def test_the_exact_loop_says_once_what_to_train_through(image, colors):
    with pytest.warns(UserWarning, match="train through exact=False") as caught:
        for _ in range(2):
            gmmct.transfer(image.requires_grad_(), colors, iterations=1)
    assert len(caught) == 1


def test_an_optimizer_recovers_a_tint(image, example):
    layer, truth, tint = (
        gmmct.ColorTransfer(example, exact=False),
        torch.tensor([0.04, -0.03, 0.02]),
        torch.zeros(3, requires_grad=True),
    )
    goal = layer(image + truth.view(3, 1, 1))
    optimized([tint], lambda: (layer((image + tint.view(3, 1, 1)).clamp(0, 1)) - goal).square().mean(), 80, 0.004)
    assert (tint - truth).norm() < 0.15 * truth.norm()


def test_an_optimizer_learns_an_example(image, colors):
    learned = nn.Parameter(colors[:, ::3, ::3].clone())
    layer, goal = (
        gmmct.ColorTransfer(learned, exact=False),
        gmmct.transfer(image, 0.8 * learned.detach() + 0.15, exact=False),
    )
    assert optimized(layer.parameters(), lambda: (layer(image) - goal).square().mean(), 20, 0.005) < 0.2


@pytest.mark.parametrize("options", [{"exact": False}, {"match": "grade", "scene": "different"}], ids=str)
def test_an_optimizer_learns_a_strength(options, image, colors):
    strength, goal = torch.tensor(0.0, requires_grad=True), gmmct.transfer(image, colors, strength=0.4, **options)
    optimized(
        [strength],
        lambda: (gmmct.transfer(image, colors, strength=strength, **options) - goal).square().mean(),
        45,
        0.02,
    )
    assert strength.item() == pytest.approx(0.4, abs=0.04)


def test_an_optimizer_learns_a_table_across_a_resume(image, colors):
    look, goal = gmmct.fit_look(image, colors, exact=False), image.flip(0)
    table = look.table.requires_grad_()
    look.load_state_dict(gmmct.fit_look(image, colors, strength=0.5, exact=False).state_dict())
    assert optimized([table], lambda: (look(image) - goal).square().mean(), 40, 0.02) < 0.1


def test_a_resume_keeps_every_learned_tensor(image, colors):
    look = gmmct.fit_look(image, colors, match="distribution", exact=False)
    look.table, aimed = nn.Parameter(look.table), look.aimed.requires_grad_()
    layer = gmmct.ColorTransfer(colors.requires_grad_(), exact=False)
    for module in (look, layer):
        module.load_state_dict(module.state_dict())
    (look(image) + look(image, blur=False)).sum().backward()
    assert look.aimed is aimed and layer.example is colors and aimed.grad.any() and look.table.grad.any()


def test_a_local_strength_learns_from_zero():
    truth, slopes = tensor(photograph("chelsea")[::3, ::3]), []
    for start in (0.0, 1e-4):
        strength = torch.tensor(start, requires_grad=True)
        result = gmmct.transfer(truth * 0.8, truth, match="grade", local=True, strength=strength)
        slopes += torch.autograd.grad((result - truth).square().sum(), strength)
    assert slopes[0] == pytest.approx(slopes[1].item(), rel=0.05)


@pytest.mark.parametrize("match", MATCHES)
def test_averaging_buffers_leaves_a_layer_whole(match, image, source, example):
    model = gmmct.ColorTransfer(
        [example, source[:9]], example_labels=[blocks(example, 2), blocks(source[:9], 2)], **briefly(match)
    )
    averaged = torch.optim.swa_utils.AveragedModel(
        model, avg_fn=lambda old, new, _: 0.9999 * old + 0.0001 * new, use_buffers=True
    )
    for _ in range(20):
        averaged.update_parameters(model)
    results = []
    for each in (model, averaged):
        torch.manual_seed(0)
        results.append(each(image, source_labels=blocks(image[0].numpy(), 2)))
    assert all(buffer.is_floating_point() for buffer in model.buffers()) and delta_e(*results).mean() < 0.05


def test_half_under_another_autocast(image, colors):
    with torch.autocast("cpu", torch.bfloat16):
        assert gmmct.ColorTransfer(colors, iterations=2)(image.half(), source_mask=image[0].half()).dtype == torch.half


@pytest.mark.parametrize("match", MATCHES)
def test_what_is_left_alone_keeps_its_overshoot(match, image, colors):
    batch, mask = (image * 1.6 - 0.1).clamp(max=1.1).repeat(2, 1, 1, 1), torch.ones(48, 48).triu()
    result = gmmct.transfer(batch, colors, strength=torch.tensor([0.0, 1.0]), source_mask=mask, **briefly(match))
    assert (
        batch.max() > 1
        and torch.equal(result[0], batch[0])
        and torch.equal(result[1][:, mask == 0], batch[1][:, mask == 0])
    )
    assert torch.equal(gmmct.ColorTransfer(colors, p=0, **briefly(match))(batch), batch)


def test_a_target_is_not_taken_for_an_example_in_silence(image, colors, recwarn):
    layer = gmmct.ColorTransfer(colors, iterations=1)
    layer(image, colors)
    assert not recwarn
    with pytest.warns(UserWarning, match="looks like a mask or a target"):
        layer(image, (image[:1] > 0.5).byte())


def test_what_gets_no_gradient_is_told(image, colors):
    scores, learned = torch.rand(2, 48, 48, requires_grad=True), colors.clone().requires_grad_()
    for call in (
        lambda: gmmct.transfer(image, colors, example_mask=scores[0], match="grade"),
        lambda: gmmct.transfer(image, colors, source_labels=scores, example_labels=scores, match="grade"),
        lambda: gmmct.fit_look(learned, image, exact=False),
        lambda: list(gmmct.transfer_frames([image], learned, follow=True)),
        lambda: list(gmmct.transfer_frames([image], [learned], paired=True)),
    ):
        with pytest.warns(UserWarning, match="no gradient"):
            call()


def test_options_are_plain_values():
    for config in (gmmct.Config(), pickle.loads(pickle.dumps(gmmct.Config(match="distribution")))):
        options, file = dataclasses.asdict(config), io.BytesIO()
        assert {type(value) for value in options.values()} == {bool, int, float, str}
        torch.save(options, file)
        assert gmmct.Config(**torch.load(io.BytesIO(file.getvalue()))) == gmmct.Config(**vars(config)) == config
    assert gmmct.Config(match="distribution", mu=gmmct.Config().mu).mu == 0.005
    assert dataclasses.replace(gmmct.Config(), match="distribution", mu=0.005).mu == 0.005
    assert gmmct.ColorTransfer(config=gmmct.Config(), match="distribution", neighbors=16).config.neighbors == 16
