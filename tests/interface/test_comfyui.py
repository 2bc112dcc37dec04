"""The nodes, against a stand-in for ComfyUI's modules."""

import json
import runpy
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import ROOT, delta_e, unit

from gmmct_torch import Look, transfer, transfer_frames

NODES = runpy.run_path(ROOT / "comfyui/gmmct_nodes.py")["NODE_CLASS_MAPPINGS"]


class Cancelled(Exception):
    pass


@pytest.fixture
def comfy(monkeypatch, tmp_path):
    state = SimpleNamespace(updates=0, cancel_at=None, output=tmp_path / "output")

    def update(count):
        state.updates += count
        if state.updates == state.cancel_at:
            raise Cancelled

    def cpu():
        return torch.device("cpu")

    modules = {
        "comfy.utils": SimpleNamespace(ProgressBar=lambda total: SimpleNamespace(update=update)),
        "comfy.model_management": SimpleNamespace(get_torch_device=cpu, intermediate_device=cpu),
        "folder_paths": SimpleNamespace(get_output_directory=lambda: str(state.output)),
    }
    for name, module in modules.items():
        monkeypatch.setitem(sys.modules, name, module)
    with torch.inference_mode():
        yield state


def run(name, **inputs):
    node = NODES[name]
    for key, (kind, *settings) in node.INPUT_TYPES()["required"].items():
        inputs.setdefault(key, settings[0]["default"] if settings else kind[0])
    return getattr(node(), node.FUNCTION)(**inputs)


def batch(*images):
    return torch.from_numpy(unit(np.stack(images)))


def test_a_transfer_with_masks(comfy, source, example):
    images, colors = batch(source, source[::-1]), batch(example)
    (result,) = run("GMMCTTransfer", image=images, example=colors, source_mask=torch.zeros(1, 64, 64), scene="same")
    assert delta_e(result.numpy(), transfer(images.numpy(), unit(example))).max() < 0.01 and comfy.updates == 2
    half = (torch.arange(20) < 10).float().expand(20, 20)
    (result,) = run("GMMCTTransfer", image=images, example=colors, source_mask=half, match="grade")
    assert result[:, :, 22:].equal(images[:, :, 22:]) and not result[:, :, :15].equal(images[:, :, :15])


@pytest.mark.parametrize("follow", [False, True])
def test_frames_and_cancel(comfy, source, example, follow):
    frames = batch(source, source, source[::-1])
    (result,) = run("GMMCTTransferFrames", frames=frames, example=batch(example), follow=follow)
    assert delta_e(result.numpy(), np.stack(list(transfer_frames(frames.numpy(), unit(example), follow)))).max() < 0.01
    comfy.cancel_at = 5
    with pytest.raises(Cancelled):
        run("GMMCTTransferFrames", frames=frames, example=batch(example), follow=follow)


def test_looks_are_saved_under_the_output_folder_alone(comfy, source, example, tmp_path):
    (look,) = run("GMMCTFitLook", image=batch(source), example=batch(example))
    (result,) = run("GMMCTApplyLook", image=batch(source), look=look)
    assert delta_e(result[0].numpy(), transfer(unit(source), unit(example), match="grade")).max() < 0.01
    names = [run("GMMCTSaveLook", look=look, format=kind)["ui"]["text"][0] for kind in ("cube", "cube", "look")]
    assert len(set(names)) == 3
    assert all(Look.load(comfy.output / name).table.allclose(look.table, atol=1e-5) for name in names)
    (comfy.output / "link").symlink_to(tmp_path)
    for prefix in ("../escaped", str(tmp_path / "escaped"), "link/escaped"):
        with pytest.raises(ValueError, match="output folder"):
            run("GMMCTSaveLook", look=look, filename_prefix=prefix)
    assert list(tmp_path.iterdir()) == [comfy.output]


def test_the_workflow_fits_the_nodes():
    nodes = [
        each for each in json.loads((ROOT / "comfyui/workflow.json").read_text())["nodes"] if "GMMCT" in each["type"]
    ]
    assert len(nodes) == 4
    for node in nodes:
        inputs = {name: spec for group in NODES[node["type"]].INPUT_TYPES().values() for name, spec in group.items()}
        assert all(inputs[each["name"]] == (each["type"],) for each in node["inputs"])
        assert len(node["inputs"]) + len(node["widgets_values"]) == len(inputs)
