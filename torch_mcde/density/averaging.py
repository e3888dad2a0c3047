"""Lets ``torch.optim.swa_utils.AveragedModel`` follow a model whose density layers change their stores.

That class copies or averages buffers in place, so it needs them to keep their shapes. A store grows, and an average
of two stores, row by row, would be no sample of anything. So an averaged layer takes the live layer's store before
each step of the averaging, which then finds equal buffers. Its parameters are averaged like any others.

The class has no hook for that, and a global one would run for every module of the user's program. But its constructor
copies the model. So a layer that is being copied looks for that constructor among its callers, and prepares that one
``AveragedModel``.
"""

import functools
import inspect

from torch import nn
from torch.optim.swa_utils import AveragedModel

from torch_mcde.density.tracking import TrackedDensity


def prepare_averaged_model() -> None:
    """If a new ``AveragedModel`` is copying the calling layer, make it pass on the stores at each update."""
    constructor = inspect.unwrap(AveragedModel.__init__).__code__
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not constructor:
        frame = frame.f_back
    if frame is not None:
        averaged = frame.f_locals["self"]
        vars(averaged)["update_parameters"] = functools.partial(_update_parameters, averaged)


def _update_parameters(averaged: AveragedModel, model: nn.Module) -> None:  # pickles hold this name
    for copy, live in zip(_layers(averaged.module), _layers(model), strict=True):
        copy.take_store_of(live)
    type(averaged).update_parameters(averaged, model)


def _layers(model: nn.Module) -> list[TrackedDensity]:
    """Return a model's density layers, less those whose buffers it hides from the averaging."""
    layers = [module for module in model.modules() if isinstance(module, TrackedDensity)]
    shown = {id(buffer) for buffer in model.buffers()}
    return [layer for layer in layers if id(layer.points) in shown]
