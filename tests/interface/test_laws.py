"""What holds for every door, on all kinds of input."""

import collections

import pytest
import torch
from helpers import tensor
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils.checkpoint import checkpoint

import gmmct_torch as gmmct
from gmmct_torch import functional
from gmmct_torch.cli.samples import photograph
from gmmct_torch.ops import color

EXAMPLE, PHOTO = tensor(photograph("coffee")[::25, ::25]), tensor(photograph("astronaut")[::8, ::8])
SHORT = {"iterations": 3}
OPTIONS = [
    SHORT,
    {"exact": False},
    SHORT | {"coherent": True},
    {"exact": False, "coherent": True},
    SHORT | {"match": "distribution"},
    {"match": "distribution", "exact": False},
    {"match": "grade", "scene": "different"},
]
DOORS = ["transfer", "layer", "augmentation", "look", "functional"]


def open_door(door, options):
    """A function of a batch and its mask."""
    if door == "transfer":
        return lambda images, mask, **more: gmmct.transfer(images, EXAMPLE, source_mask=mask, **options, **more)
    if door == "look":
        look = gmmct.fit_look(PHOTO, EXAMPLE, **options | ({} if "scene" in options else {"exact": False}))
        return lambda images, mask, **more: look(images, mask=mask, **more)
    if door == "functional":
        palettes = functional.palette(EXAMPLE[None])
        own = SHORT | {name: options[name] for name in ("exact", "coherent") if name in options}
        return lambda images, mask, **more: functional.transfer(images, palettes, mask=mask, **own, **more)
    layer = gmmct.ColorTransfer(EXAMPLE, **options)
    if door == "augmentation":
        layer = gmmct.RandomColorTransfer(EXAMPLE, p=1, strength=1, **{"exact": True} | options)
    return lambda images, mask, **more: layer(images, source_mask=mask, **more)


@st.composite
def calls(draw, door, floats_only=False):
    """Options, a batch of three, and its mask. The middle image is hidden whole if there is a mask."""
    torch.manual_seed(draw(st.integers(0, 1000)))
    height, width = draw(st.sampled_from([(1, 1), (1, 9), (7, 5), (16, 19)]))
    channels = 3 if door == "functional" else draw(st.sampled_from([1, 3, 4]))
    dtypes = [torch.float32, torch.float64, torch.bfloat16]
    if door != "functional" and not floats_only:
        dtypes += [torch.uint8, torch.uint16]
    gain, lift = draw(st.sampled_from([(1, 0), (0.2, 0), (0.2, 0.7)]))
    crops = torch.stack([PHOTO[:, top : top + height, 20 : 20 + width] for top in (3, 20, 40)]) * gain + lift
    images = torch.cat([crops, torch.rand(3, 1, height, width).round()], 1)[:, :channels]
    images = color.from_unit(images, draw(st.sampled_from(dtypes)))
    if draw(st.booleans()):
        images = color.rearrange(lambda each: each.contiguous(memory_format=torch.channels_last), images)
    soft = (torch.rand(3, 1, height, width) * 2 - 0.7).clamp(0, 1) * torch.tensor([1, 0, 1]).view(3, 1, 1, 1)
    return draw(st.sampled_from(OPTIONS)), images, draw(st.sampled_from([None, soft, soft > 0, (255 * soft).byte()]))


def values(images):
    return color.to_unit(images).float()


def is_hidden(images, mask):
    """``(B, 1, H, W)``: where a pixel is transparent or masked out."""
    is_transparent = (values(images)[:, 3:] == 0).any(1, keepdim=True)
    return is_transparent if mask is None else is_transparent | (mask == 0)


def law(test):
    """Try ``test(door, data)`` at every door, on twenty drawn calls."""
    test = settings(max_examples=20)(given(data=st.data())(test))
    return pytest.mark.filterwarnings("ignore::UserWarning")(pytest.mark.parametrize("door", DOORS)(test))


@law
def test_the_result_has_the_source_s_form(door, data):
    options, images, mask = data.draw(calls(door))
    result = open_door(door, options)(images, mask)
    channels = 3 if images.shape[1] == 1 and door != "augmentation" else images.shape[1]
    assert (result.dtype, result.shape) == (images.dtype, (3, channels, *images.shape[2:]))


@law
def test_the_result_lies_between_black_and_white(door, data):
    options, images, mask = data.draw(calls(door))
    result = values(open_door(door, options)(images, mask))
    assert result.min() >= 0 and result.max() <= 1


@law
def test_the_source_is_not_written_to(door, data):
    options, images, mask = data.draw(calls(door))
    before = values(images).clone()
    open_door(door, options)(images, mask)
    assert torch.equal(values(images), before)


@law
def test_alpha_and_hidden_pixels_come_back_as_they_were(door, data):
    options, images, mask = data.draw(calls(door))
    before, hidden = values(images).clone(), is_hidden(images, mask)
    after = values(open_door(door, options)(images, mask))
    assert torch.equal(after[:, 3:], before[:, 3:])
    assert torch.equal(after[:, :3] * hidden, before[:, :3].expand_as(after[:, :3]) * hidden)


@law
def test_a_second_call_gives_the_bits_of_the_first(door, data):
    options, images, mask = data.draw(calls(door))
    call = open_door(door, options)
    assert torch.equal(values(call(images, mask)), values(call(images, mask)))


@law
def test_an_image_gets_the_same_colors_alone_as_in_a_batch(door, data):
    options, images, mask = data.draw(calls(door))
    call = open_door(door, options)
    in_a_batch = call(images, mask)
    alone = call(images[2:], None if mask is None else mask[2:])
    torch.testing.assert_close(values(alone), values(in_a_batch)[2:], atol=0.005, rtol=0)


@law
def test_hidden_pixels_count_in_no_check_and_no_result(door, data):
    options, images, mask = data.draw(calls(door, floats_only=True))
    hidden, rubbish = is_hidden(images, mask), images.clone()
    rubbish[:, :3] = images[:, :3].where(~hidden, data.draw(st.sampled_from([torch.nan, torch.inf, -9999.0])))
    clean, spoiled = (values(open_door(door, options)(each, mask)).where(~hidden, 0) for each in (images, rubbish))
    torch.testing.assert_close(spoiled, clean, atol=1e-3, rtol=0)


@law
def test_a_first_call_records_what_the_second_does(door, data):
    """A checkpoint runs the call again in its backward pass, and refuses one that saves other tensors."""
    options, images, mask = data.draw(calls(door, floats_only=True))
    leaf = images.clone().requires_grad_()
    checkpoint(open_door(door, options), leaf, mask, use_reentrant=False).sum().backward()
    assert leaf.grad.isfinite().all()


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_misspelled_keyword_is_named(door, options):
    with pytest.raises(TypeError, match="strenght"):
        open_door(door, options)(PHOTO[None], None, strenght=0.5)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_parameter_gets_a_gradient_when_nothing_is_recolored(options):
    example, strength = torch.nn.Parameter(EXAMPLE.clone()), torch.nn.Parameter(torch.tensor(0.5))
    for layer, mask in (
        (gmmct.ColorTransfer(example, p=0, strength=strength, **options), None),
        (gmmct.ColorTransfer(example, strength=strength, **options), torch.zeros(64, 64)),
    ):
        result = layer(PHOTO, source_mask=mask)
        assert torch.equal(result, PHOTO)
        assert not any(slope.any() for slope in torch.autograd.grad(result.sum(), (example, strength)))


def test_any_sequence_serves_as_a_list():
    images = collections.UserList([PHOTO, PHOTO[:, :9]])
    results = gmmct.transfer(images, collections.deque([EXAMPLE]), source_mask=collections.UserList([None, None]))
    assert all(map(torch.equal, results, gmmct.transfer(list(images), EXAMPLE)))
    ends, mean = collections.UserList([0.25, 0.75]), collections.UserList([0.5, 0.4, 0.3])
    assert gmmct.ColorTransfer(strength=ends).strength == (0.25, 0.75)
    assert gmmct.RandomColorTransfer(mean=mean, std=mean).mean == (0.5, 0.4, 0.3)


def test_the_mask_of_a_palette_chooses_its_colors():
    images, mask = torch.stack([PHOTO[:, :32, :32], PHOTO[:, 32:, 32:]]), torch.zeros(2, 1, 32, 32)
    images[:, :, :9], mask[:, :, :9] = torch.tensor([0.9, 0.1, 0.2]).view(3, 1, 1), 1
    palettes = functional.palette(images, mask=mask, palette_size=8)
    torch.testing.assert_close(palettes, images[:, None, :, 0, 0].expand(2, 8, 3), atol=1e-4, rtol=0)


def test_a_lut_in_bfloat16():
    lut = torch.rand(3, 3, 3, 3).bfloat16()
    assert torch.equal(functional.apply_lut(PHOTO[None], lut), functional.apply_lut(PHOTO[None], lut.float()))


@pytest.mark.parametrize("name", ["source", "example"])
def test_twelve_bits_in_sixteen_are_told(name):
    images = {"source": PHOTO, "example": EXAMPLE}
    images[name] = (4095 * images[name]).to(torch.uint16)
    with pytest.warns(UserWarning, match=f"{name} is uint16 with no value above 4095"):
        gmmct.transfer(**images, exact=False)
