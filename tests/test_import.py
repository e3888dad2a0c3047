"""What importing the package does, seen from a new process."""

import subprocess
import sys
from pathlib import Path

import torch_mcde

ROOT = Path(__file__).parents[1]

HOOKS = """
import copy, torch
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks
from torch.optim.swa_utils import AveragedModel

def state():
    of_modules = [hooks for name, hooks in vars(torch.nn.modules.module).items() if name.startswith("_global_")]
    registries = [*of_modules, _global_optimizer_pre_hooks, _global_optimizer_post_hooks]
    return [copy.copy(hooks) for hooks in registries], dict(vars(AveragedModel)), dict(vars(torch.nn.Module))

import lightning, torch._dynamo  # these may change PyTorch, and are not ours
before = state()
import torch_mcde, torch_mcde.cli, torch_mcde.lightning, torch_mcde.sklearn
for name in torch_mcde.__all__:
    getattr(torch_mcde, name)
AveragedModel(torch_mcde.MCDEDensity().fit(torch.randn(20, 2)))
print(state() == before)
"""


def printed_by(code):
    return subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).strip()


def test_the_version_is_known_without_torch():
    code = "import sys, torch_mcde; print(torch_mcde.__version__, 'torch' in sys.modules)"
    assert printed_by(code) == f"{torch_mcde.__version__} False"


def test_no_global_hook_is_registered():
    assert printed_by(HOOKS) == "True"
