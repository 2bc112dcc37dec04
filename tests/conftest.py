import os

import pytest
import torch
from hypothesis import HealthCheck, settings
from ptx import driver

from gmmct_torch.cli.samples import photograph

ON_STAND_IN = os.environ.get("GMMCT_STAND_IN") == "1"
if ON_STAND_IN:
    import stand_in

    stand_in.install()
else:  # test_on_stand_in.py runs them.
    collect_ignore = [
        f"cuda/test_{name}.py" for name in ("strictness", "counts", "fallbacks", "doctor", "without_doubles")
    ]

if not torch.cuda.is_available() and driver.IS_AVAILABLE:
    driver.install()

if "PYTEST_XDIST_WORKER" in os.environ:  # OpenMP threads that share a core spend their time waiting for each other.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

# The model is downloaded once for all runs, although each run has a cache folder of its own.
HF_HOME = os.environ.get("HF_HOME", os.path.expanduser("~/.cache/huggingface"))

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, suppress_health_check=HealthCheck)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("gpu") and not torch.cuda.is_available():
            item.add_marker(pytest.mark.skip(reason="needs an NVIDIA GPU, and torch sees none"))


@pytest.fixture(autouse=True)
def _isolated(monkeypatch, tmp_path_factory):
    torch.manual_seed(0)
    monkeypatch.setenv("GMMCT_MAX_PIXELS", "300000000")  # so that --max-pixels is undone
    monkeypatch.setenv("HF_HOME", HF_HOME)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))


@pytest.fixture
def source():
    """8-bit, 43 rows by 37 columns."""
    return photograph("astronaut")[::12, ::14].copy()


@pytest.fixture
def example():
    return photograph("coffee")[::5, ::5].copy()


@pytest.fixture
def comfy(monkeypatch, tmp_path):
    """ComfyUI's modules, and what the nodes have told them."""
    import comfy_stand_in

    yield from comfy_stand_in.installed(monkeypatch, tmp_path)


@pytest.fixture
def fresh_choices():
    """Forget which backends and searches were tried, and which warnings were given."""
    from gmmct_torch import backends
    from gmmct_torch.ops import neighbors
    from gmmct_torch.runtime import notes

    def forget():
        backends._try_fused.cache_clear()
        backends.fallback._failed.clear()
        neighbors.choose_search.cache_clear()
        neighbors.demand_faiss.cache_clear()
        notes._warned.clear()
        notes.note_once.cache_clear()

    forget()
    yield
    forget()
