"""What a whole warm call asks of the device."""

import copy
import functools

import pytest
import stand_in
import torch
from helpers import delta_e

import gmmct_torch as gmmct
from benchmarks import headline, report
from benchmarks.pairs import load_pairs
from benchmarks.sections.setting import Setting
from benchmarks.timing import Runner
from gmmct_torch import functional
from gmmct_torch.backends import choose_backend, operators
from gmmct_torch.ops import color, neighbors
from gmmct_torch.runtime.resident import resident

STATISTICAL = [{}, {"match": "distribution"}, {"match": "grade", "scene": "different"}]


def count(call):
    choose_backend("auto", torch.device("cuda", 0))
    choose_backend("auto", torch.device("cuda", 0), runs_em=False)
    for _ in range(2):
        with stand_in.counted(runs_kernels=False) as counted:
            call()
    return counted


def of_a_batch(size, side, **options):
    images = torch.rand(2, size, 3, side, side).cuda()
    return count(lambda: gmmct.transfer(*images, **options))


@pytest.mark.parametrize("options", STATISTICAL, ids=str)
def test_a_batch_costs_the_launches_of_one_image(options):
    one, eight = of_a_batch(1, 48, **options), of_a_batch(8, 48, **options)
    assert eight.launches.total() < 1.05 * one.launches.total()
    assert one.uploads == eight.uploads == 0
    # The range of both inputs, whether the source is blank, and how many of a LUT's nodes are in use
    assert 3 <= one.reads == eight.reads == of_a_batch(1, 400, **options).reads <= 4


@pytest.mark.parametrize("size", [1, 70])
def test_a_grade_takes_at_most_400_launches(size):
    assert of_a_batch(size, 32, match="grade", scene="different").launches.total() <= 400


@pytest.mark.parametrize("options", STATISTICAL, ids=str)
def test_masks_keep_the_reads_few(options):
    images, masks = torch.rand(2, 5, 3, 40, 40).cuda(), torch.rand(2, 5, 40, 40)
    for index in range(5):
        masks[:, index, :index] = 0
    masks = masks.cuda()
    assert count(lambda: gmmct.transfer(*images, source_mask=masks[0], example_mask=masks[1], **options)).reads <= 9


def test_a_table_is_one_kernel(source, example):
    look = gmmct.fit_look(source, example, match="grade", device="cpu").cuda()
    pixels = torch.from_numpy(source).permute(2, 0, 1).cuda()
    assert dict(count(lambda: look(pixels)).launches) == {"triton apply_lut_kernel": 1}


def test_following_uploads_a_frame_once(source):
    frame = source.repeat(8, 0).repeat(8, 1)
    results = gmmct.transfer_frames(iter([frame] * 3), frame, follow=True, backend="torch")
    next(results)
    with stand_in.counted() as counted:
        next(results)
    assert frame.nbytes <= counted.uploaded_bytes < 1.5 * frame.nbytes


COHERENT = [{"coherent": True}, {"coherent": True, "exact": False}]


@pytest.mark.parametrize(
    "options", [*STATISTICAL, *COHERENT, {"exact": False}, {"match": "distribution", "exact": False}], ids=str
)
@pytest.mark.parametrize("strength", [0.5, "tensor"])
def test_a_warm_layer_never_waits_for_the_device(options, strength, example):
    layer, images = gmmct.ColorTransfer(example, **options).cuda(), torch.rand(3, 3, 24, 24).cuda()
    strength = torch.rand(3).cuda() if strength == "tensor" else strength
    layer(images[:1, :, :4, :4], strength=0.0)
    assert count(lambda: layer(images, strength=strength)).waits == 0


@pytest.mark.parametrize("options", [{}, {"exact": False}, *COHERENT], ids=str)
def test_functional_never_waits_for_the_device(options):
    images, masks = torch.rand(2, 2, 3, 40, 40).cuda(), torch.rand(2, 2, 1, 40, 40).cuda()

    def call():
        return functional.transfer(images[0], functional.palette(images[1], mask=masks[1]), mask=masks[0], **options)

    assert count(call).waits == 0


def test_the_color_distance_never_waits_for_the_device():
    images, masks = torch.rand(2, 3, 20, 20).cuda().requires_grad_(), torch.rand(2, 1, 20, 20).cuda()
    palettes = torch.rand(1, 30, 3).cuda()
    assert count(lambda: functional.color_distance(images, palettes, mask=masks).sum().backward()).waits == 0


def test_the_mixture_stays_on_the_device():
    images, palettes = torch.rand(2, 3, 9, 9), torch.rand(1, 30, 3)
    ours, theirs = (functional.mixture(images.to(each), palettes.to(each), iterations=2) for each in ("cuda", "cpu"))
    for name in ("posteriors", "nll", "images"):
        result = getattr(ours, name)()
        assert result.is_cuda
        torch.testing.assert_close(result.cpu(), getattr(theirs, name)(), atol=1e-3, rtol=1e-3)


QUICK = [{"exact": False}, {"match": "grade", "exact": False}]


@pytest.mark.parametrize("options", QUICK, ids=str)
@pytest.mark.parametrize("p", [0.5, 1.0])
@pytest.mark.parametrize(("shape", "most"), [((32,), 30), ((8, 4), 40), ((3, 40), 40)], ids=["stills", "clips", "long"])
def test_an_augmented_batch_takes_few_launches(options, p, shape, most, example):
    augment = gmmct.RandomColorTransfer([example, example[::-1]], p=p, **options).cuda()
    images = torch.rand(*shape, 3, 72, 72).cuda()
    params = augment.forward_parameters(images.shape) | {"batch_prob": (torch.arange(shape[0]) % 2 < 2 * p).float()}
    counted = count(functools.partial(augment, images, params=params))
    assert 3 < counted.launches.total() <= most and (counted.waits, counted.pinned_uploads) == (0, 1), counted


def test_without_triton_a_batch_is_augmented_in_few_launches_and_without_a_wait(example):
    augment, images = gmmct.RandomColorTransfer(example, p=1, backend="torch"), torch.rand(32, 3, 24, 24).cuda()
    augment(images[:1])
    with stand_in.counted() as counted:
        augment(images)
    assert counted.launches.total() < 1000 and counted.waits == 0 and counted.moved_bytes < 30e9, counted


def plain_augmentation(example):
    return gmmct.RandomColorTransfer(example, p=1, strength=1.0, backend="torch")


@pytest.mark.parametrize("door", ["layer", "exported layer", "functional"])
def test_without_triton_only_the_augmentation_has_a_limit_on_nodes(door, example):
    """The chart's colors lie midway between the nodes, so that it touches 25,000 of them."""
    levels = (torch.arange(16) * 16 + 4) / 255
    chart = torch.cartesian_prod(levels, levels, levels).T.reshape(1, 3, 64, 64)
    layer, palettes = gmmct.ColorTransfer(example, exact=False, backend="torch"), torch.rand(1, 200, 3)

    def recolor(images):
        if door == "functional":
            return functional.transfer(images, palettes.to(images.device), exact=False, backend="torch")
        module = torch.export.export(layer, (chart,)).module() if door == "exported layer" else layer
        return module.to(images.device)(images)

    assert delta_e(recolor(chart), recolor(chart.cuda())).mean() < 0.001


@pytest.mark.parametrize("batch", [2, 32])
def test_without_triton_even_noise_gives_the_cpus_result(batch, example):
    layer, images = plain_augmentation(example), torch.rand(batch, 3, 64, 64)
    images[1, :, 20:] = 0.5  # It touches far fewer nodes than the others.
    expected = layer(images)
    assert delta_e(layer.cuda()(images.cuda()), expected).mean() < 0.01


def test_without_triton_a_chart_of_all_colors_gives_the_cpus_result(example):
    layer, levels = plain_augmentation(example), torch.linspace(0, 1, 25)
    chart = torch.cartesian_prod(levels, levels, levels).T.reshape(1, 3, 125, 125)
    expected = layer(chart)
    assert delta_e(layer.cuda()(chart.cuda()), expected).mean() < 0.001


def test_without_triton_the_least_touched_of_too_many_nodes_follow_the_coarse_grid(example, monkeypatch):
    layer, images = plain_augmentation(example), torch.rand(1, 3, 70, 70)
    expected = layer(images)
    monkeypatch.setattr(operators, "_ROOM_IN_SMALL_BATCH", 6144)
    assert 0.01 < delta_e(layer.cuda()(images.cuda()), expected).mean() < 0.5
    assert delta_e(images, expected).mean() > 10


def test_without_triton_equally_touched_nodes_are_dropped_evenly(example):
    layer, levels = plain_augmentation(example), (torch.arange(0, 32, 2) + 0.5) / 32
    chart = torch.cartesian_prod(levels, levels, levels).T.reshape(1, 3, 64, 64)  # All its nodes count alike.
    expected = layer(chart)
    assert delta_e(layer.cuda()(chart.cuda()), expected).mean() < 1


def test_the_search_of_a_whole_batch_is_exact_and_gives_ties_to_the_first(monkeypatch):
    colors, palettes = 100 * torch.rand(3, 3, 5, 7), 100 * torch.rand(3, 90, 3)
    palettes[:, 10::2] = palettes[:, :1]
    expected = neighbors.of_pixels(colors, palettes, 16, "builtin")
    for floats_at_once in (3_000, 30_000):  # It cuts each image, and then only the batch.
        monkeypatch.setattr(neighbors.batch_search, "_FLOATS_AT_ONCE", floats_at_once)
        on_device = colors.cuda(), palettes.cuda()
        with stand_in.counted() as counted:
            found = neighbors.of_pixels(*on_device, 16, "auto")
        assert torch.equal(found.cpu(), expected) and counted.waits == 0


def test_an_iteration_of_the_plain_loop_makes_few_passes_over_its_posteriors():
    images = torch.rand(2, 3, 130, 130).cuda()
    one, three = (count(functools.partial(gmmct.transfer, *images, iterations=n, backend="torch")) for n in (1, 3))
    assert 100 < (three.moved_bytes - one.moved_bytes) / (2 * 16 * 130**2) < 300


@pytest.mark.parametrize("options", [*QUICK, COHERENT[1]], ids=str)
@pytest.mark.parametrize("has_examples", [True, False])
@pytest.mark.parametrize("shape", [(9,), (5, 3)], ids=["stills", "clips"])
def test_a_warm_augmentation_never_waits(options, has_examples, shape, example):
    """It is left on the CPU, and has masks, normalized values, and images that it leaves alone."""
    examples = [example, example[::-1]] if has_examples else None
    augment = gmmct.RandomColorTransfer(examples, p=0.7, jitter=1.0, mean=0.5, std=0.25, **options)
    images, masks = torch.rand(*shape, 3, 72, 72).cuda(), torch.rand(shape[0], 1, 72, 72).round().cuda()
    for mask in (None, masks):
        counted = count(functools.partial(augment, images, source_mask=mask))
        assert (counted.waits, counted.pinned_uploads) == (0, 1), counted


@pytest.mark.parametrize("options", [{}, {"match": "grade", "scene": "different"}, *QUICK], ids=str)
def test_a_warm_layer_that_draws_never_waits(options, example):
    layer = gmmct.ColorTransfer([example, example[::-1]], p=0.7, strength=(0.2, 1), **options)
    images, masks = torch.rand(9, 3, 24, 24).cuda(), torch.rand(9, 1, 24, 24).round().cuda()
    counted = count(lambda: layer(images, source_mask=masks))
    assert (counted.waits, counted.pinned_uploads) == (0, 1), counted


@pytest.mark.parametrize(("match", "learns_example", "most"), [("grade", False, 50), ("nearest", True, 1000)])
def test_a_training_step_takes_few_launches(match, learns_example, most):
    images, example = torch.rand(32, 3, 48, 48).cuda(), torch.rand(3, 48, 48).cuda()
    (example if learns_example else images).requires_grad_()
    layer = gmmct.ColorTransfer(example, match=match, exact=False)
    counted = count(lambda: layer(images).sum().backward())
    assert counted.launches.total() <= most and counted.waits == 0, counted


@pytest.mark.usefixtures("fresh_choices")
@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("is_backward", [False, True])
def test_the_operators_that_graphs_may_hold_are_safe_to_capture_from_cold(backend, is_backward, monkeypatch):
    matrices = color._matrices(torch.float64, torch.device("cpu")).numpy()
    monkeypatch.setattr(color, "_matrices", resident(lambda: matrices))  # They are on no device yet.
    pixels, lut = torch.rand(2, 3, 9, 9).cuda(), torch.rand(1, 5, 5, 5, 3).cuda()
    backward = functools.partial(torch.ops.gmmct.apply_lut_backward, pixels, None, [True, True])
    operator = backward if is_backward else torch.ops.gmmct.apply_lut
    stand_in.capture_as_the_compiler(lambda: operator(pixels, lut, None, None, backend))
    assert choose_backend("auto", pixels.device, runs_em=False).name == "triton"


@pytest.mark.usefixtures("fresh_choices")
@pytest.mark.filterwarnings("error")
def test_a_cold_table_can_be_captured_by_hand(source, example):
    look, pixels = gmmct.fit_look(source, example, exact=False, device="cpu"), torch.rand(2, 3, 9, 9)
    expected = look(pixels), functional.apply_lut(pixels, look.table)
    look, pixels = copy.deepcopy(look).cuda(), pixels.cuda()
    with stand_in.capturing() as graph:
        results = look(pixels), functional.apply_lut(pixels, look.table)
        look(pixels, backend="triton")
    graph.replay()
    torch.testing.assert_close([each.cpu() for each in results], expected, atol=1e-4, rtol=0)
    assert choose_backend("auto", pixels.device, runs_em=False).name == "triton"
    with pytest.raises(ValueError, match="must lie in"):  # The first call that can check its values still does.
        look(255 * pixels)


@pytest.mark.usefixtures("fresh_choices")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", QUICK, ids=str)
def test_a_cold_layer_asks_for_a_call_before_the_capture_and_stays_fast(options, example):
    layer, images = gmmct.ColorTransfer(example, **options).cuda(), torch.rand(1, 3, 67, 301).cuda()
    with pytest.raises(RuntimeError, match="before the capture"), stand_in.capturing():
        layer(images)
    assert count(lambda: layer(images)).launches.total() < 40


@pytest.mark.parametrize("options", QUICK, ids=str)
def test_a_warm_layer_can_be_captured_by_hand(options, example):
    layer, images = gmmct.ColorTransfer(example, **options), torch.rand(2, 3, 70, 71).cuda()
    count(lambda: layer(images))
    with stand_in.capturing() as graph:
        layer(images)
    with stand_in.counted(runs_kernels=False):
        for width in range(72, 140):  # Other sizes push its constants out of their cache.
            layer(torch.rand(1, 3, 70, width).cuda())
    graph.replay()
    with pytest.raises(RuntimeError, match="before the capture"), stand_in.capturing():
        layer(torch.rand(1, 3, 70, 200).cuda())


def test_a_draw_refuses_to_be_captured(example):
    augment, images = gmmct.RandomColorTransfer(example, p=1), torch.rand(2, 3, 24, 24).cuda()
    count(lambda: augment(images))
    with pytest.raises(RuntimeError, match="repeat this one forever"), stand_in.capturing():
        augment(images)


def test_an_iteration_takes_two_launches():
    assert of_a_batch(2, 24, iterations=21).launches.total() - of_a_batch(2, 24, iterations=11).launches.total() == 20


def test_the_headline_tells_the_card_and_the_peak_of_memory(monkeypatch):
    for name, size in (("reset_peak_memory_stats", None), ("memory_allocated", 1e6), ("max_memory_allocated", 8e6)):
        monkeypatch.setattr(torch.cuda, name, lambda device, size=size: size)
    count(lambda: None)
    with stand_in.counted(runs_kernels=False):
        rows = headline._a_batch(Setting(load_pairs(None, 40), 1, 0.001), Runner("triton", "cuda:0"))
    assert [row["peak MB"] for row in rows] == [7] * 4
    assert "a stand-in (sm_90, 8 GiB)" in report.machine()["gpus"][0]


def replica_of(module, device):
    """As ``DataParallel`` makes one for each call: a shallow copy, with the buffers on its device."""
    replica = module._replicate_for_data_parallel()
    replica._buffers.update({name: buffer.to(device) for name, buffer in module._buffers.items()})
    replica._modules.update({name: replica_of(child, device) for name, child in module._modules.items()})
    return replica


@pytest.mark.parametrize("kind", ["augmentation", "layer", "look"])
def test_the_replicas_of_data_parallel_get_warm(kind, example):
    module = {
        "augmentation": lambda: gmmct.RandomColorTransfer(example, p=1, match="grade"),
        "layer": lambda: gmmct.ColorTransfer(example, exact=False),
        "look": lambda: gmmct.Look(torch.rand(5, 5, 5, 3)),
    }[kind]().cuda()
    reads = []
    for device in 2 * [torch.device("cuda", 0), torch.device("cuda", 1)]:
        choose_backend("auto", device), choose_backend("auto", device, runs_em=False)
        replica, images = replica_of(module, device), torch.rand(2, 3, 16, 16).to(device)
        with stand_in.counted(runs_kernels=False) as counted:
            replica(images)
        reads.append(counted.reads)
    assert min(reads[:2]) > 0 and reads[2:] == [0, 0] and counted.waits == 0
