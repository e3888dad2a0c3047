"""The rest of the package leaves its pairs to the reducer, and the choice of a back end to the user."""

import ast
from pathlib import Path

import torch_mcde
from torch_mcde.reductions.backends.choice import MODULES

PACKAGE = Path(torch_mcde.__file__).parent
PAIRWISE_FUNCTIONS = {"cdist", "pdist", "distance_matrix", "pairwise_distances"}
REASONS = {
    ("core/whitening.py", "torch"): "Preprocessing is given no back end, and its 4,096 rows do not repay a compiler.",
    ("density/quick.py", "torch"): "It reads the user's choice, since its short cut is made of torch's operators.",
}


def bypasses(source):
    """Return the pairwise functions and the back ends that some code names."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        found |= PAIRWISE_FUNCTIONS & {getattr(node, field, None) for field in ("id", "attr", "name")}
        if isinstance(node, ast.Constant) and node.value in MODULES:
            found.add(node.value)
    return found


def test_the_search_finds_calls_imports_and_names():
    source = 'from scipy.spatial.distance import pdist as p\ntorch.cdist(x, x)\nReducer(backend="keops")'
    assert bypasses(source) == {"pdist", "cdist", "keops"}


def test_nothing_goes_around_the_reducer_without_a_reason():
    found = {
        (path.relative_to(PACKAGE).as_posix(), name)
        for path in PACKAGE.rglob("*.py")
        if not path.is_relative_to(PACKAGE / "reductions")
        for name in bypasses(path.read_text(encoding="utf-8"))
    }
    assert found == set(REASONS)
