import itertools
import weakref

import numpy as np
import pytest
import torch
from helpers import MATCHES, briefly, delta_e, scaled, tensor
from PIL import Image

from gmmct_torch import Config, transfer, transfer_frames
from gmmct_torch.cli.samples import photograph


def graded(frame, share):
    unit = frame / 255
    grade = unit ** [0.75, 1.0, 1.3] * [1, 0.95, 0.9] + 0.06 * (1 - unit[..., ::-1]) * unit
    return np.rint(255 * (unit + share * (grade - unit))).clip(0, 255).astype(np.uint8)


def drifting(clean):
    return [graded(frame, number / (len(clean) - 1)) for number, frame in enumerate(clean)]


def error(frames, clean):
    return np.mean([delta_e(a[::2, ::2], b[::2, ::2]).mean() for a, b in zip(frames, clean, strict=True)])


def pan(step):
    return [photograph("coffee")[90:290, left : left + 220] for left in range(0, 16 * step + 1, step)]


@pytest.mark.parametrize("step", [1, 20], ids=["in view", "out of view"])
def test_following_undoes_drift(step):
    clean = pan(step)
    clip = drifting(clean)
    assert error(transfer_frames(iter(clip), clean[0], follow=True), clean) < error(clip, clean) / 3


def test_a_featureless_pan_is_no_drift():
    ramp = np.rint(np.linspace([40, 90, 200], [250, 200, 120], 500)[None].repeat(120, 0)).astype(np.uint8)
    clean = [ramp[:, left : left + 160] for left in range(0, 300, 30)]
    assert error(transfer_frames(iter(clean), clean[0], follow=True), clean) < 0.1


def test_a_cut_holds_the_table_and_following_goes_on():
    clean = [photograph("coffee")[::2, ::2]] * 8 + [photograph("chelsea")[:200, 100:400]] * 8
    clip = drifting(clean)
    results = list(transfer_frames(iter(clip), clean[0], follow=True))
    assert error(results[8:9], clean[8:9]) < error(clip[8:9], clean[8:9]) / 2
    assert error(results[-1:], clean[-1:]) < error(clip[-1:], clean[-1:]) / 3


def test_a_fade_does_not_blow_out_the_next_shot():
    first, second = photograph("coffee")[::2, ::2], photograph("chelsea")[:200, 100:400]
    clip = [(first * share).astype(np.uint8) for share in [*np.linspace(1, 0, 14), *[0] * 6]] + [second]
    assert error(list(transfer_frames(iter(clip), first, follow=True))[-1:], [second]) < 2


@pytest.mark.parametrize("follow", [False, True])
@pytest.mark.parametrize("is_shared", [False, True])
def test_a_blinking_light_and_a_passing_object_leave_the_rest_still(follow, is_shared, example):
    scene, clip = photograph("astronaut")[::2, ::2], []
    for number in range(8):
        clip.append(frame := scene.copy())
        frame[:40, :60], frame[40:100, 25 * number :][:, :70] = 255 * (number % 2), (220, 30, 30)
    results = list(transfer_frames(clip, graded(scene, 1) if is_shared else example, follow=follow))
    assert delta_e(results[0], clip[0]).mean() > 3
    assert max(delta_e(a[100:], b[100:]).mean() for a, b in itertools.pairwise(results)) < (0.2 if follow else 1e-9)


@pytest.mark.parametrize("follow", [False, True])
def test_frames_are_read_when_asked_for_and_not_kept(follow, source, example):
    made = []

    def endless():
        while True:
            made.append(weakref.ref(frame := source.copy()))
            yield frame

    results = transfer_frames(endless(), example, follow=follow)
    assert not made
    for count, _ in enumerate(itertools.islice(results, 12), 1):
        assert len(made) == count
    assert sum(each() is not None for each in made) <= 2


@pytest.mark.parametrize("match", MATCHES)
def test_frames_come_back_as_they_came(match, source, example):
    frames = [source, tensor(source[:20]), Image.fromarray(source)]
    array, floats, image = transfer_frames(frames, example, **briefly(match))
    assert np.array_equal(array, np.array(image)) and delta_e(floats, array[:20]).max() < 1
    assert list(transfer_frames([], example)) == []


def test_blank_opening_frames_are_not_fitted_on(source, example):
    _, result = transfer_frames(iter([0 * source, source]), example)
    assert np.array_equal(result, next(transfer_frames([source], example)))


def test_bad_arguments_are_refused_at_once(source, example):
    for frames, options, cause in [
        (source, {}, "several images"),
        ("clip.mp4", {}, "gmmct video"),
        ([source], {"follow": True, "match": "nearest"}, "needs match='grade'"),
        ([source], {"example_mask": torch.ones(2, 2)}, "example_mask has shape"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            transfer_frames(frames, example, **options)


def test_a_config_that_names_no_match_grades(source, example):
    def first(**options):
        return next(transfer_frames([source], example, **options))

    assert np.array_equal(first(config=Config(strength=0.8)), first(strength=0.8, match="grade"))
    assert np.array_equal(first(config=Config(match="nearest")), first(match="nearest"))
    assert np.array_equal(first(config=Config(iterations=3)), first(match="nearest", iterations=3))


@pytest.mark.parametrize("follow", [False, True])
@pytest.mark.parametrize("kind", [list, iter])
@pytest.mark.parametrize("start", [0, 0.1], ids=["from black", "from dim"])
def test_a_fade_in_does_not_blow_out_what_follows(start, kind, follow):
    scene = photograph("coffee")[::3, ::3]
    clip = [np.uint8(scene * share) for share in [*np.linspace(start, 1, 12), *[1] * 6]]
    results = list(transfer_frames(kind(clip), graded(scene, 1), follow=follow))
    assert error(results[-1:], [graded(scene, 1)]) < 1
    assert results[3].mean() < 0.6 * results[-1].mean()


@pytest.mark.parametrize("mode", [{}, {"follow": True}], ids=str)
def test_black_leader_stays_black(mode):
    clean = photograph("chelsea")[::3, ::3] // 5 * 4 + 30
    results = list(transfer_frames([0 * clean] * 3 + [clean - 7] * 3, clean, **mode))
    assert results[0].max() == 0 and error(results[-1:], [clean]) < 0.3


@pytest.mark.parametrize("name", ["chelsea", "pagoda"])
def test_following_removes_flicker(name):
    scene = photograph(name)[::2, ::2]
    clip = [np.uint8(np.rint(scene * (0.96 if number % 4 == 3 else 1))) for number in range(9)]
    assert max(error([frame], [scene]) for frame in transfer_frames(clip, scene, follow=True)) < 0.4


@pytest.mark.parametrize("kind", [list, np.stack])
@pytest.mark.parametrize("follow", [False, True])
@pytest.mark.parametrize("shown", [8, 16])
def test_the_example_may_show_any_frame(shown, follow, kind):
    clean = pan(22)
    results = list(transfer_frames(kind(clean), clean[shown], follow=follow))
    assert error(results[:1], clean[:1]) < 1 and error(results, clean) < 1


def test_drift_is_followed_backward_from_the_frame_that_the_example_shows():
    clean = pan(22)
    clip = [graded(frame, 1 - number / 16) for number, frame in enumerate(clean)]
    first = next(transfer_frames(clip, clean[-1], follow=True))
    assert error([first], clean[:1]) < 0.3 * error(clip[:1], clean[:1])


@pytest.mark.parametrize("kind", [list, iter])
@pytest.mark.parametrize("place", [0, 3, 12])
def test_one_black_frame_is_no_fade(place, kind):
    pale, vivid = scaled(photograph("astronaut")[::4, ::4] + 60.0, 0.6), photograph("coffee")[:384:3, :384:3]
    clip = [scaled(frame, (1, 0.9, 0.8)) for frame in [pale] * 6 + [vivid] * 6]
    with_black = list(transfer_frames(kind([*clip[:place], 0 * pale, *clip[place:]]), pale))
    del with_black[place]
    assert error(with_black, list(transfer_frames(kind(clip), pale))) < 0.5


@pytest.mark.parametrize("kind", [list, iter, np.stack])
def test_a_mask_that_fades_out_does_not_flash(kind, source, example):
    masks = [np.full(source.shape[:2], level, np.uint8) for level in (255, 2, 1, 0)]
    full, _, faint, _ = transfer_frames([source] * 4, example, source_masks=kind(masks))
    assert error([faint], [source]) < 0.5 < error([full], [source])


def test_hidden_pixels_do_not_steer_a_clip(source, example):
    frames = [np.dstack([source // 25, np.full_like(source[..., 0], 255)]) for _ in range(2)]
    frames[0][:, :18], frames[1][:, :18] = 0, (255, 255, 255, 0)
    assert np.array_equal(*(next(transfer_frames([frame], example))[:, 18:] for frame in frames))


class TestPaired:
    @pytest.fixture
    def clips(self):
        """A pan and a cut, with a jump of drift in each shot. The originals have half the size."""
        clean = pan(3)[:7] + [photograph("chelsea")[:200, left : left + 220] for left in range(100, 115, 3)]
        shares = [0.3, 0.32, 0.34, 0.36, -0.8, -0.8, -0.8, 1, 1, 0.2, 0.2, 0.2]
        return list(map(graded, clean, shares)), [np.array(Image.fromarray(frame).reduce(2)) for frame in clean], clean

    @pytest.mark.parametrize("local", [False, True])
    def test_it_follows_jumps_and_cuts_as_well_as_separate_grades(self, clips, local):
        clip, originals, clean = clips
        results = list(transfer_frames(iter(clip), iter(originals), paired=True, local=local))
        separate = transfer(clip, originals, match="grade", local=local)
        assert error(results, clean) < error(separate, clean) + 0.03
        assert max(error([frame], [truth]) for frame, truth in zip(results, clean, strict=True)) < 1

    @pytest.mark.parametrize("dropped_from", ["clip", "original"])
    def test_clips_that_are_out_of_step_do_not_flash_at_a_cut(self, dropped_from):
        clean = pan(3)[:8] + [photograph("chelsea")[:200, left : left + 220] for left in range(100, 124, 3)]
        truth, originals = (clean[2:], clean[:-2]) if dropped_from == "clip" else (clean[:-2], clean[2:])
        with pytest.warns(UserWarning, match="frames 7 to 8 show another shot"):
            results = list(transfer_frames([scaled(each, (1, 0.93, 0.85)) for each in truth], originals, paired=True))
        assert max(error([frame], [wanted]) for frame, wanted in zip(results, truth, strict=True)) < 2

    def test_a_dark_frame_is_not_taken_for_leader(self):
        dark, truth = (scaled(photograph("coffee")[::3, ::3], gain) for gain in (0.04, 0.25))
        assert error(transfer_frames([dark], [truth], paired=True), [truth]) < 0.2 * error([dark], [truth])

    def test_statistics_are_eased_within_a_shot_and_not_across_a_cut(self, source, example):
        examples = [example, scaled(example, 1.04), example // 3]
        alone = transfer([source] * 3, examples, match="grade")
        first, second, third = transfer_frames([source] * 3, examples, paired=True, scene="different")
        assert error([second], [first]) < 0.5 * error(alone[1:2], alone[:1])
        assert error([third], alone[2:]) < 0.01

    def test_it_adds_no_flicker(self):
        scene, random = photograph("coffee")[::2, ::2], np.random.default_rng(0)
        grainy = [np.uint8(np.clip(scene + random.normal(0, 3, scene.shape), 0, 255)) for _ in range(6)]
        results = transfer_frames([tensor(graded(scene, 1))] * 6, grainy, paired=True)
        assert max(delta_e(a, b).mean() for a, b in itertools.pairwise(results)) < 0.1

    def test_unequal_lengths_give_the_count(self, source):
        with pytest.raises(ValueError, match="3 frames, but example has 2"):
            transfer_frames([source] * 3, [source] * 2, paired=True)
        with pytest.raises(ValueError, match="example ended after 2"):
            list(transfer_frames(iter([source] * 3), iter([source] * 2), paired=True))
        with pytest.raises(ValueError, match="3 frames, but source_masks has 1"):
            transfer_frames([source] * 3, source, source_masks=[source[..., 0]])


@pytest.mark.parametrize("mode", [{}, {"follow": True}, {"paired": True}, {"paired": True, "local": True}], ids=str)
def test_a_mask_for_each_frame(mode):
    scene = photograph("chelsea")[::2, ::2]
    clip, masks = [graded(scene, 1)] * 3, np.zeros((3, *scene.shape[:2]), bool)
    masks[0, :, :130], masks[1, :, 90:] = True, True
    results = transfer_frames(iter(clip), [scene] * 3 if "paired" in mode else scene, source_masks=iter(masks), **mode)
    for result, frame, mask in zip(results, clip, masks, strict=True):
        assert np.array_equal(result[~mask], frame[~mask])
        assert delta_e(result, scene)[mask].sum() <= 0.6 * mask.sum()
