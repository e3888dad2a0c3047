"""The import paths that released pickles name, for classes that live elsewhere now.

To move a class that users may have pickled, add a line to `MOVED`, or import it in its old module.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

# For each module that is gone: its classes, and the modules that hold them now. "module:Name" gives a new name too.
MOVED = {
    "torch_mcde.lightning.autoencoders": {
        "Autoencoder": "torch_mcde.encoders.autoencoders",
        "ConvAutoencoder": "torch_mcde.encoders.autoencoders",
        "Denoising": "torch_mcde.encoders.autoencoders",
        "MLPAutoencoder": "torch_mcde.encoders.autoencoders",
        "VariationalAutoencoder": "torch_mcde.encoders.autoencoders",
        "_Scaling": "torch_mcde.encoders.scaling:Scaling",
    },
    "torch_mcde.lightning.calibration": {"Calibration": "torch_mcde.outliers.signals:FittedSignals"},
    "torch_mcde.lightning.inspection": {"Inspection": "torch_mcde.lightning.pipelines.patches"},
    "torch_mcde.preprocess": {"Preprocess": "torch_mcde.density.coordinate_buffers"},
    "torch_mcde.estimate": {"NotFittedError": "torch_mcde.state"},
    "torch_mcde.scores": {"excess_scores": "torch_mcde.outliers.excess"},
    "torch_mcde.integration": {"Normalizer": "torch_mcde.core.integration"},
    "torch_mcde.distribution": {"DensityDistribution": "torch_mcde.density.distribution"},
    "torch_mcde.explanations": {"Explanation": "torch_mcde.outliers.explanations"},
}


class _ForwardingModule(ModuleType):
    """Stands for a module that is gone. It imports nothing until one of its classes is asked for."""

    def __getattr__(self, name: str) -> object:
        homes = MOVED[self.__name__]
        if name not in homes:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, _, new_name = homes[name].partition(":")
        return getattr(importlib.import_module(module), new_name or name)


def forward_moved_modules() -> None:
    """Make the old paths importable."""
    for path in MOVED:
        module = _ForwardingModule(path)
        module.__spec__ = ModuleSpec(path, loader=None)
        sys.modules[path] = module
