"""The nodes, against a stand-in for ComfyUI's modules."""

import re
import runpy
import shutil
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from comfy_stand_in import NODES, Cancelled, assert_workflow_runs, batch
from helpers import ROOT, delta_e, unit

from gmmct_torch import Look, transfer, transfer_frames


def run(name, **inputs):
    node = NODES[name]
    for key, (kind, *settings) in node.INPUT_TYPES()["required"].items():
        inputs.setdefault(key, settings[0].get("default", kind[0] if kind else None))
    return getattr(node(), node.FUNCTION)(**inputs)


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


WORKFLOWS = sorted((ROOT / "comfyui").rglob("*.json"))


@pytest.mark.parametrize("path", WORKFLOWS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_workflows_run(path, comfy, source):
    assert_workflow_runs(path, source)


def test_the_folder_is_a_node_pack(tmp_path, comfy):
    shutil.copytree(ROOT / "comfyui", tmp_path / "pack")
    assert runpy.run_path(tmp_path / "pack/__init__.py")["NODE_CLASS_MAPPINGS"] == NODES
    for node in NODES.values():
        assert all(spec[1]["tooltip"] for group in node.INPUT_TYPES().values() for spec in group.values())
    assert NODES["GMMCTGrade"].INPUT_TYPES()["required"]["match"][1]["default"] == "grade"


def test_an_empty_mask_is_told_and_can_be_inverted(comfy, source, example, caplog):
    inputs = {"image": batch(source), "example": batch(example), "source_mask": torch.zeros(1, 43, 37)}
    assert run("GMMCTGrade", **inputs)[0].equal(batch(source))
    assert "source_mask selects nothing" in caplog.text and "invert_source_mask on" in caplog.text
    caplog.clear()
    (result,) = run("GMMCTGrade", **inputs, invert_source_mask=True)
    assert delta_e(result[0].numpy(), transfer(unit(source), unit(example), match="grade")).max() < 0.1
    assert "nothing" not in caplog.text


@pytest.mark.parametrize("name", ["GMMCTTransfer", "GMMCTTransferFrames", "GMMCTFitLook"])
def test_extra_examples_are_told_and_one_channel_is_taken(name, comfy, source, example, caplog):
    gray = {"frames" if "Frames" in name else "image": batch(source)[..., :1]}
    (result,) = run(name, **gray, example=batch(example, example))
    assert "example is a batch of 2" in caplog.text
    assert name == "GMMCTFitLook" or result.shape == (1, 43, 37, 3)


def test_what_lies_above_white_is_carried_through(comfy, source, example):
    image = 3 * batch(source)
    assert run("GMMCTGrade", image=image, example=batch(example), strength=0.0)[0].allclose(image)


def test_cancel_stops_within_an_image(comfy, source, example):
    def cancel():
        raise Cancelled

    comfy.checks = [cancel, dict, dict]
    with pytest.raises(Cancelled):
        run("GMMCTTransfer", image=batch(source), example=batch(example))
    assert comfy.updates == 0


def test_paired_frames_with_a_mask_for_each(comfy, source):
    originals, masks = batch(source, source[::-1]), torch.tensor([1.0, 0.0]).view(2, 1, 1).expand(2, 9, 9)
    (result,) = run(
        "GMMCTTransferFrames", frames=originals * 0.8, example=originals, paired=True, local=True, source_mask=masks
    )
    assert delta_e(result[0].numpy(), unit(source)).mean() < 0.5 and result[1].equal(originals[1] * 0.8)


def test_saved_names_take_tokens_and_load_again(comfy, source, example):
    (look,) = run("GMMCTFitLook", image=batch(source), example=batch(example))
    (name,) = run("GMMCTSaveLook", look=look, filename_prefix="%date:yyyy-MM%/%width%x%height%")["ui"]["text"]
    assert re.fullmatch(r"\d{4}-\d\d.37x43_00001_\.cube", name)
    comfy.input.mkdir()
    look.save(comfy.input / "a.look")
    names = NODES["GMMCTLoadLook"].INPUT_TYPES()["required"]["file"][0]
    assert len(names) == 2
    assert all(run("GMMCTLoadLook", file=each)[0].table.allclose(look.table, atol=1e-5) for each in names)
    with pytest.raises(ValueError, match="leads out"):
        run("GMMCTLoadLook", file="../a.look")


def test_notes_and_the_saved_name_show_on_the_node(comfy, monkeypatch, source, example):
    shown = []
    server = SimpleNamespace(last_node_id=7, send_progress_text=lambda text, node: shown.append(text))
    monkeypatch.setitem(sys.modules, "server", SimpleNamespace(PromptServer=SimpleNamespace(instance=server)))
    run("GMMCTGrade", image=batch(source), example=batch(example, example), local=True)
    assert "needs a shared scene" in shown[-1] and "only the first 1" in shown[-1]
    (look,) = run("GMMCTFitLook", image=batch(source), example=batch(example), semantic=True)
    run("GMMCTSaveLook", look=look)
    assert next(comfy.output.glob("looks/*.cube")).name in shown[-1]
