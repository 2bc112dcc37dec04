"""The ComfyUI workflows that were saved with earlier releases still run."""

import pytest
from comfy_stand_in import assert_workflow_runs
from helpers import DATA

WORKFLOWS = sorted(DATA.glob("release-*/workflow*.json"))


@pytest.mark.parametrize("path", WORKFLOWS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_workflows_run(path, comfy, source):
    assert_workflow_runs(path, source)
