"""What the tests and the docstrings' examples share."""

import os

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

if os.environ.get("PYTEST_XDIST_WORKER"):
    torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the device that tests put their tensors on")
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")
    parser.addoption("--require-browser", action="store_true", help="fail, and do not skip, where Chromium is missing")
    parser.addoption(
        "--all-compiled", action="store_true", help="compile KeOps and Numba for all 24 kernel and metric pairs"
    )


def pytest_collection_modifyitems(config, items):
    """Leave the slow tests out, unless they are asked for by --slow, by -m or by their own names."""
    for item in items:
        options = getattr(item, "callspec", None)
        if options is not None and any(
            isinstance(value, str) and value == "keops" for value in options.params.values()
        ):
            item.add_marker(pytest.mark.slow)  # KeOps compiles each formula for seconds
    is_named = any("::" in argument for argument in config.args)
    if config.getoption("--slow") or config.getoption("markexpr") or is_named:
        return
    config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
    items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _docstring_examples(request, doctest_namespace):
    """An example may use torch without importing it, and write files in a folder of its own."""
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace["torch"] = torch
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
