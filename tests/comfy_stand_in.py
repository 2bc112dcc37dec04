"""A stand-in for ComfyUI: its modules, and its way to run a saved workflow."""

import json
import runpy
import sys
from types import SimpleNamespace

import numpy as np
import torch
from helpers import ROOT, unit

NODES = runpy.run_path(ROOT / "comfyui/gmmct_nodes.py")["NODE_CLASS_MAPPINGS"]


class Cancelled(Exception):
    pass


def installed(monkeypatch, tmp_path):
    state = SimpleNamespace(updates=0, cancel_at=None, output=tmp_path / "output", input=tmp_path / "input", checks=[])

    def update(count):
        state.updates += count
        if state.updates == state.cancel_at:
            raise Cancelled

    def cpu():
        return torch.device("cpu")

    modules = {
        "comfy.utils": SimpleNamespace(ProgressBar=lambda total: SimpleNamespace(update=update)),
        "comfy.model_management": SimpleNamespace(
            get_torch_device=cpu,
            intermediate_device=cpu,
            throw_exception_if_processing_interrupted=lambda: state.checks and state.checks.pop()(),
        ),
        "folder_paths": SimpleNamespace(
            get_output_directory=lambda: str(state.output), get_input_directory=lambda: str(state.input)
        ),
    }
    for name, module in modules.items():
        monkeypatch.setitem(sys.modules, name, module)
    with torch.inference_mode():
        yield state


def batch(*images):
    return torch.from_numpy(unit(np.stack(images)))


def assert_workflow_runs(path, source):
    """As ComfyUI does: widgets take their values by place, and every node that is not ours stands for a picture."""
    workflow, made = json.loads(path.read_text()), {}
    origin_of = {link[0]: link[1] for link in workflow["links"]}
    for node in workflow["nodes"]:
        if node["type"] not in NODES:
            made[node["id"]] = batch(source // node["id"])
            continue
        inputs = {name: spec for group in NODES[node["type"]].INPUT_TYPES().values() for name, spec in group.items()}
        assert all(inputs[each["name"]][0] == each["type"] for each in node["inputs"])
        widgets = [name for name, (kind, _) in inputs.items() if kind not in ("IMAGE", "MASK", "GMMCT_LOOK")]
        values = dict(zip(widgets[: len(node["widgets_values"])], node["widgets_values"], strict=True))
        values |= {each["name"]: made[origin_of[each["link"]]] for each in node["inputs"] if each["link"]}
        result = NODES[node["type"]]().run(**values)
        made[node["id"]] = result["ui"] if isinstance(result, dict) else result[0]
        assert not torch.is_tensor(made[node["id"]]) or not made[node["id"]].equal(
            values.get("image", values.get("frames"))
        )
    assert len(made) > 3
