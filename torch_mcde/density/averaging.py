"""Lets ``torch.optim.swa_utils.AveragedModel`` follow a model whose density layers change their stores.

That class copies or averages buffers in place, so it needs them to keep their shapes. A store grows, and an average
of two stores, row by row, would be no sample of anything. So an averaged layer takes the live layer's store before
each step of the averaging, which then finds equal buffers. Its parameters are averaged like any others.

The class has no hook for that. But it registers its copy as a submodule, and for that PyTorch has one.
"""

import functools

from torch import nn
from torch.nn.modules.module import register_module_module_registration_hook
from torch.optim.swa_utils import AveragedModel

from torch_mcde.density.module import MCDEDensity


def follow_averaged_models() -> None:
    """From now on, prepare each new ``AveragedModel`` that has a density layer. Any other module is left alone."""
    register_module_module_registration_hook(_prepare)


def _prepare(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    if isinstance(parent, AveragedModel) and child is not None and _layers(child):
        vars(parent)["update_parameters"] = functools.partial(_update_parameters, parent)


def _update_parameters(averaged: AveragedModel, model: nn.Module) -> None:
    for copy, live in zip(_layers(averaged.module), _layers(model), strict=True):
        copy.take_store_of(live)
    type(averaged).update_parameters(averaged, model)


def _layers(model: nn.Module) -> list[MCDEDensity]:
    """Return a model's density layers, less those whose buffers it hides from the averaging."""
    layers = [module for module in model.modules() if isinstance(module, MCDEDensity)]
    shown = {id(buffer) for buffer in model.buffers()}
    return [layer for layer in layers if id(layer.points) in shown]
