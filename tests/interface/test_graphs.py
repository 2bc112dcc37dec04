"""``torch.compile``, ``torch.export``, ``torch.func``, the meta device and ONNX all give the eager result."""

import functools
import io
import shutil

import numpy as np
import pytest
import torch
from helpers import DATA, MATCHES, delta_e, python, tensor
from torch import nn
from torch.export import Dim
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only
from torch.utils.checkpoint import checkpoint

import gmmct_torch as gmmct
from gmmct_torch import functional
from gmmct_torch.method import core

FREE = ({0: Dim("batch", min=1), 2: Dim("height", min=2), 3: Dim("width", min=2)},)
LOOKS = [*MATCHES, "curves"]
LAYERS = {
    "nearest": {"iterations": 3},
    "distribution": {"match": "distribution", "iterations": 3},
    "grade": {"match": "grade", "scene": "different"},
    "coherent": {"iterations": 3, "coherent": True},
    "inexact": {"exact": False},
}


class Calling(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, images):
        return self.function(images)


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


@pytest.fixture
def batch(source):
    return torch.stack([tensor(source), tensor(255 - source), tensor(source // 2)]) * 0.9 + 0.05


@pytest.fixture
def make(source, example):
    """A look, a layer or a function of ``functional``, as a module."""

    def module(kind, name):
        if kind == "layer":
            return gmmct.ColorTransfer(example, **LAYERS[name])
        if name == "curves":
            return gmmct.Look.load(DATA / "release-0.2/curves.look")
        if kind == "look":
            return gmmct.fit_look(source, example, match=name, **({} if name == "grade" else {"exact": False}))
        if name == "apply_lut":
            return Calling(functools.partial(functional.apply_lut, lut=torch.rand(5, 5, 5, 3)))
        return Calling(lambda images: functional.transfer(images, functional.palette(1 - images), iterations=3))

    return module


TABLES = [*(("look", name) for name in LOOKS), ("function", "apply_lut")]
TRANSFERS = [*(("layer", name) for name in LAYERS), ("function", "transfer")]


def assert_same(ours, theirs, atol=1e-4):
    assert ours.shape == theirs.shape and (ours - theirs).abs().max() < atol


def with_slope(module, images, **keywords):
    images = images.clone().requires_grad_()
    result = module(images, **keywords)
    return result, torch.autograd.grad(result.square().sum(), images)[0]


@pytest.mark.parametrize(("kind", "name"), TABLES + TRANSFERS)
def test_a_whole_graph_with_masks_and_gradients(kind, name, make, batch):
    module, mask = make(kind, name), torch.rand(3, 1, *batch.shape[2:]).sub(0.3).relu()
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    for keywords in ({}, {"look": {"mask": mask}, "layer": {"source_mask": mask}}.get(kind, {})):
        (ours, our_slope), (theirs, their_slope) = (with_slope(each, batch, **keywords) for each in (compiled, module))
        assert_same(ours, theirs, 1e-3)
        assert (our_slope - their_slope).norm() < 1e-3 * their_slope.norm()
    assert_same(compiled(batch[:2, :, 5:]), module(batch[:2, :, 5:]))


@pytest.mark.skipif(not shutil.which("c++"), reason="Inductor needs a C++ compiler")
def test_inductor(make, batch):
    model = nn.Sequential(nn.Sigmoid(), make("layer", "grade"), make("look", "nearest"), make("function", "apply_lut"))
    images = batch.contiguous(memory_format=torch.channels_last)
    (ours, our_slope), (theirs, their_slope) = (
        with_slope(each, images) for each in (torch.compile(model, fullgraph=True), model)
    )
    assert_same(ours, theirs, 2e-3)
    assert (our_slope - their_slope).norm() < 0.02 * their_slope.norm()


@pytest.mark.skipif(not shutil.which("c++"), reason="Inductor needs a C++ compiler")
def test_inductor_may_reuse_an_input_that_a_checkpoint_makes_again(batch, example):
    layer = gmmct.ColorTransfer(example, match="grade", exact=False)

    def model(values):
        result = layer(checkpoint(torch.sigmoid, values, use_reentrant=False))
        return (result - 0.5) / 0.25 + result.flip(3)

    ours, theirs = (with_slope(each, batch.logit())[1] for each in (torch.compile(model, fullgraph=True), model))
    assert (ours - theirs).norm() < 1e-3 * theirs.norm()


@pytest.mark.parametrize(("kind", "name"), [*TABLES[:-1], *TRANSFERS])
def test_a_recording_outlives_the_memory_of_its_inputs(kind, name, make, batch):
    """The compiler may write over an operator's inputs once it has returned, if it can make them again."""
    module, mask, recorded = make(kind, name), torch.rand(3, 1, *batch.shape[2:]), []
    keywords = {"look": {"mask": mask}, "layer": {"source_mask": mask}}.get(kind, {})

    class Reuse(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if not function.name().endswith("_recorded"):
                return function(*args, **(kwargs or {}))
            lent = tree_map_only(torch.Tensor, torch.clone, args)
            recorded.append(function(*lent))
            tree_map_only(torch.Tensor, lambda memory: memory.numpy().fill(0), lent)  # as a kernel does, unseen
            return recorded[-1]

    def reusing(graph, inputs):
        def run(*args):
            with Reuse():
                return graph(*args)

        return run

    ours = with_slope(torch.compile(module, fullgraph=True, backend=reusing), batch, **keywords)[1]
    theirs = with_slope(module, batch, **keywords)[1]
    assert recorded and (ours - theirs).norm() < 1e-3 * theirs.norm()


def test_a_compiled_layer_draws_and_learns_as_an_eager_one(batch, example):
    strength, examples = (
        nn.Parameter(torch.tensor(0.7)),
        nn.Parameter(torch.stack([tensor(example), tensor(255 - example)])),
    )
    layer, found = gmmct.ColorTransfer(examples, p=0.8, strength=strength, **LAYERS["grade"]), []
    for each in (layer, torch.compile(layer, fullgraph=True, backend="aot_eager")):
        torch.manual_seed(3)
        result = each(batch)
        found.append((result, *torch.autograd.grad(result.square().sum(), (strength, examples))))
    torch.testing.assert_close(*found, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("name", LAYERS)
def test_a_compiled_backward_pass_does_not_fit_again(name, make, batch, monkeypatch):
    calls, recolor = [], core.recolor
    monkeypatch.setattr(core, "recolor", lambda *args: calls.append(1) or recolor(*args))
    assert with_slope(torch.compile(make("layer", name), fullgraph=True, backend="aot_eager"), batch)[1].any()
    assert len(calls) == 1


def test_a_compiled_call_clamps_what_an_eager_one_refuses(make, batch):
    layer = make("layer", "inexact")
    with pytest.raises(ValueError, match="must lie in"):
        layer(3 * batch - 1)
    compiled = torch.compile(layer, fullgraph=True, backend="eager")
    assert_same(compiled(3 * batch - 1), layer((3 * batch - 1).clamp(0, 1)))


@pytest.mark.parametrize(("kind", "name"), TABLES + TRANSFERS)
def test_an_export_serves_any_batch_and_size(kind, name, make, batch):
    module, file = make(kind, name), io.BytesIO()
    torch.export.save(torch.export.export(module, (batch,), dynamic_shapes=FREE), file)
    loaded = torch.export.load(io.BytesIO(file.getvalue())).module()
    for images in (batch, batch[:1, :, 3:20], batch.repeat(2, 1, 4, 4)[:4]):
        assert_same(loaded(images), module(images))


def test_an_export_loads_in_a_new_process(make, batch, tmp_path):
    model = nn.Sequential(make("layer", "inexact"), make("look", "distribution"))
    torch.export.save(torch.export.export(model, (batch,)), tmp_path / "model.pt2")
    torch.save((batch, model(batch)), tmp_path / "pair.pt")
    program = (
        "import gmmct_torch.functional, torch\n"
        "batch, result = torch.load('pair.pt')\n"
        "torch.testing.assert_close(torch.export.load('model.pt2').module()(batch), result)"
    )
    python("-c", program, cwd=tmp_path)


def test_an_export_leaves_no_trace_in_the_constants():
    look, images = gmmct.Look(torch.rand(7, 7, 7, 3)), torch.rand(2, 3, 8, 8)
    with torch._subclasses.FakeTensorMode(allow_non_fake_inputs=True):
        gmmct.ops.luts.identity(11, images)
    torch.export.export(look, (images,))
    assert gmmct.ops.luts.identity(11, images).sum() == pytest.approx(1.5 * 11**3)
    assert_same(look(images), look(images, backend="torch"))


@pytest.mark.parametrize(("kind", "name"), TABLES)
def test_tables_under_torch_func(kind, name, make, batch):
    module = make(kind, name)
    result, slope = with_slope(module, batch)
    assert_same(torch.vmap(lambda image: module(image[None])[0])(batch), result)
    ours = torch.func.grad(lambda images: module(images).square().sum())(batch)
    assert (ours - slope).norm() < 0.01 * slope.norm()


def test_vmap_over_luts(batch):
    luts = torch.rand(2, 4, 4, 4, 3)
    expected = torch.stack([functional.apply_lut(batch, lut) for lut in luts])
    assert_same(torch.vmap(functional.apply_lut, (None, 0))(batch, luts), expected)


def test_a_second_derivative_through_the_fused_backward_pass(batch):
    lut = torch.rand(4, 4, 4, 3, requires_grad=True)

    def penalty_slope(backend):
        images = batch.clone().requires_grad_()
        result = gmmct.Look(lut)(images, backend=backend)
        (slope,) = torch.autograd.grad(result.square().sum(), images, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), lut)[0]

    torch.testing.assert_close(penalty_slope("auto"), penalty_slope("torch"), atol=0.05, rtol=1e-3)


@pytest.mark.parametrize(("kind", "name"), TRANSFERS[-2:])
def test_transfers_under_torch_func_say_what_to_do(kind, name, make, batch):
    module = make(kind, name)
    for transformed in (torch.vmap(lambda image: module(image[None])), torch.func.grad(lambda x: module(x).sum())):
        with pytest.raises(ValueError, match="cannot run under vmap"):
            transformed(batch)


@pytest.mark.parametrize(("kind", "name"), [*TABLES[:-1], *TRANSFERS])
def test_the_meta_device(kind, name, make, batch):
    result = make(kind, name).to("meta")(batch.half().to("meta"))
    assert (result.is_meta, result.shape, result.dtype) == (True, batch.shape, torch.half)


@pytest.mark.parametrize(("kind", "name"), TABLES)
def test_tables_in_onnxruntime(kind, name, make, batch):
    runtime, module = pytest.importorskip("onnxruntime"), make(kind, name).eval()
    sizes = None if name == "distribution" else FREE
    model = torch.onnx.export(module, (batch,), dynamo=True, dynamic_shapes=sizes, verbose=False).model_proto
    assert {node.domain for node in model.graph.node} == {""}
    session = runtime.InferenceSession(model.SerializeToString())
    for images in (batch, 1 - batch if name == "distribution" else batch[:1, :, 3:20]):
        (result,) = session.run(None, {session.get_inputs()[0].name: images.contiguous().numpy()})
        assert_same(torch.from_numpy(result), module(images))


@pytest.mark.parametrize(("kind", "name"), TRANSFERS[-2:])
def test_onnx_of_a_transfer_points_to_looks(kind, name, make, batch):
    pytest.importorskip("onnxscript")
    with pytest.raises(Exception, match="fit_look"):
        torch.onnx.export(make(kind, name).eval(), (batch,), dynamo=True, verbose=False)


@pytest.mark.parametrize(
    ("options", "cause"), [({}, "scene='auto'"), ({"scene": "different", "semantic": True}, "semantic=True")]
)
def test_what_needs_the_host_runs_between_graphs_and_else_names_itself(options, cause, batch, example):
    layer = gmmct.ColorTransfer(match="grade", **options)
    model = Calling(lambda images: layer(images * 0.9, images.flip(1)) + 1)
    with pytest.raises(Exception, match=cause):
        torch.compile(model, fullgraph=True, backend="eager")(batch)
    with pytest.raises(ValueError, match=cause):
        torch.export.export(model, (batch,), strict=False)
    if not layer.config.semantic:
        torch.compiler.reset()
        assert_same(torch.compile(model, backend="eager")(batch), model(batch))


@pytest.mark.skipif(torch.__version__ < "2.7", reason="its opcheck takes no tolerance")
def test_every_operator_passes_opcheck(make, source, example):
    calls, small = {}, tensor(source[:9, :11])[None] * 0.8 + 0.1

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if function.namespace == "gmmct":
                calls.setdefault(function, args)
            return function(*args, **(kwargs or {}))

    with Watch():
        for name, options in LAYERS.items():
            gmmct.transfer(small, example[:20, :20], **options, **({"palette_size": 16} if name != "grade" else {}))
        gmmct.RandomColorTransfer(example, p=1, jitter=1, match="grade")(small)
    graphed = nn.Sequential(
        make("layer", "inexact"),
        make("look", "nearest"),
        make("function", "transfer"),
        gmmct.ColorTransfer(example[:20, :20], exact=False, coherent=True),
        Calling(lambda images: functional.transfer(images, images[:, :, 0].mT, iterations=1, coherent=True)),
        Calling(lambda images: functional.color_distance(images, images[:, :, 0].mT)),
    )

    def watching(graph, inputs):
        def run(*args):
            with Watch():
                return graph(*args)

        return run

    torch.compile(graphed, fullgraph=True, backend=watching)(small)
    names = {name for name in torch._C._dispatch_get_all_op_names() if name.startswith("gmmct::")}
    assert {function.name() for function in calls} == {
        name for name in names if not name.endswith(("_backward", "_recorded"))
    }
    for function, args in calls.items():
        leaf = args[0].detach().clone().requires_grad_(args[0].is_floating_point())
        torch.library.opcheck(
            function, (leaf, *tree_map_only(torch.Tensor, torch.Tensor.detach, args[1:])), atol=1e-3, rtol=1e-3
        )


def test_functional_is_the_papers_transfer(batch, example):
    colors, mask = tensor(example)[None], (torch.rand(3, 1, *batch.shape[2:]) > 0.3).float()
    palettes = functional.palette(colors)
    assert palettes.shape == (1, 1024, 3) and functional.palette(colors[..., :4, :5]).shape == (1, 20, 3)
    for options in ({}, {"exact": False}, {"strength": torch.tensor([0.0, 0.5, 1.0]), "alpha": 0.2}):
        ours = functional.transfer(batch, palettes, mask=mask, **options)
        assert delta_e(ours, gmmct.transfer(batch, colors, source_mask=mask, **options)).mean() < 0.05
    assert torch.equal(functional.transfer(batch, palettes, mask=0 * mask), batch)
    assert np.allclose(
        functional.apply_lut(batch, gmmct.ops.luts.identity(3, batch).flip(2)),
        torch.cat([1 - batch[:, :1], batch[:, 1:]], 1),
        atol=1e-6,
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: functional.palette(x[0]), r"must be \(B, 3, H, W\)"),
        (lambda x: functional.palette(x.byte()), "must be a float tensor"),
        (lambda x: functional.transfer(x, x), "palettes must be floats"),
        (lambda x: functional.transfer(x, torch.rand(2, 9, 3)), "a batch of 2, for 3 images"),
        (lambda x: functional.transfer(x, torch.rand(1, 9, 3), mu=9), "unstable"),
        (lambda x: functional.transfer(x, torch.rand(1, 9, 3), mask=x), "mask must be"),
        (lambda x: functional.apply_lut(x, torch.rand(3, 4, 4, 4)), "lut must be"),
        (lambda x: functional.mixture(x, torch.rand(2, 9, 3)), "a batch of 2, for 3 images"),
        (lambda x: functional.color_distance(x, x), "palettes must be floats"),
    ],
)
def test_functional_names_what_is_wrong(call, words, batch):
    with pytest.raises((TypeError, ValueError), match=words):
        call(batch)


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="this torch lacks the tag")
@pytest.mark.parametrize(("kind", "name"), TABLES + TRANSFERS)
def test_only_a_table_may_enter_a_cuda_graph(kind, name, make, batch):
    """``tests/cuda`` captures that operator."""
    found = set()

    def collect(graph, inputs):
        found.update(node.target for node in graph.graph.nodes if getattr(node.target, "namespace", "") == "gmmct")
        return graph

    with_slope(torch.compile(make(kind, name), fullgraph=True, backend=collect), batch)
    assert found
    for operator in found:
        assert (torch.Tag.cudagraph_unsafe in operator.tags) != (operator is torch.ops.gmmct.apply_lut.default)
