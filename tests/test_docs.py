"""The examples and the manual's code run as they stand, and the package keeps its layers."""

import ast
import os
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import matplotlib
import pytest

from torch_mcde import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# The pages whose `torch-mcde` commands are run too. The others name files that the reader brings.
PAGES_WITH_COMMANDS = [ROOT / "README.md", ROOT / "docs/lightning.md"]
PRETRAINED = {ROOT / "docs/out_of_distribution.md": "microsoft/resnet-50"}  # the model that a page downloads
SLOW_PAGES = [*PAGES_WITH_COMMANDS, *PRETRAINED]
# The range of the last number that each example prints.
EXAMPLES = {
    "density_plot": (0.97, 1.03),
    "learn_bandwidth": (-0.03, 0.03),
    "lightning_layer": (0.8, 1),
    "score_matching": (0, 0.4),
    "out_of_distribution": (0.93, 1),
    "prediction_intervals": (0.85, 0.95),
    "shape_an_encoder": (0.3, 10),
}
# A module may import from its own line and from those below it.
LAYERS = [
    "__init__ __main__ cli",
    "report",
    "lightning sklearn",
    "guard",
    "encoders",
    "outliers thresholds",
    "density functional",
    "core",
    "reductions",
    "tables",
    "inputs kernels moved progress state",
]

matplotlib.use("Agg")


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_example(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path), run_name="__main__")
    low, high = EXAMPLES[path.stem]
    assert low <= float(capsys.readouterr().out.split()[-1]) <= high


def add_to_file(path, code):
    """Do what a reader does with a block whose first line names a file."""
    with path.open("a", encoding="utf-8") as file:
        file.write(code)
    sys.modules.pop(path.stem, None)


def run_commands(code, monkeypatch):
    """Run the lines of a shell block that set a variable or call torch-mcde."""
    for line in code.splitlines():
        if variable := re.fullmatch(r"([A-Z]+)=(\S+)", line):
            monkeypatch.setenv(*variable.groups())
        elif line.startswith("torch-mcde "):
            assert cli.main(shlex.split(os.path.expandvars(line), comments=True)[1:]) == 0, line


def skip_without(model):
    transformers = pytest.importorskip("transformers")
    try:
        transformers.AutoModel.from_pretrained(model)
    except OSError as error:
        pytest.skip(f"{model} cannot be downloaded: {error}")


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.slow] if page in SLOW_PAGES else []) for page in PAGES],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_code_and_links_of_a_page(page, tmp_path, monkeypatch):
    if page in PRETRAINED:
        skip_without(PRETRAINED[page])
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.S | re.M):
        if file := re.match(r"# (\w+\.(?:py|yaml))\n", code):
            add_to_file(tmp_path / file[1], code)
        elif language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "sh" and page in PAGES_WITH_COMMANDS:
            run_commands(code, monkeypatch)
    sys.modules.pop("my_project", None)  # other tests write a module of this name
    links = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_imports_point_one_way():
    depth = {name: index for index, line in enumerate(LAYERS) for name in line.split()}
    upward = []
    for path in (ROOT / "torch_mcde").rglob("*.py"):
        own = Path(path.relative_to(ROOT / "torch_mcde").parts[0]).stem
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "torch_mcde":
                names = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                upward += [(path.name, name) for name in names if depth.get(name, 0) < depth[own]]
    assert upward == []
