"""The density as a module, and everything between its tensors and the mathematics of `core`.

- `module.MCDEDensity` is what users hold. It owns the options, parameters and buffers, checks the arguments, and
  passes each question on to its fitted density. `coordinate_buffers` is its submodule ``frame``.
- `fitted.FittedDensity` answers those questions. It is immutable: a `point_set.PointSet`, and parameters.
  When the module's tensors change, its base class in `tracking` takes a new one.
- `quick` answers a few queries with one matrix product, on the points of `projection`.
- `stream` has the rule by which a density lags behind `update`.
- `fitting` makes a fitted density from rows, with the parameters that `search` finds.
- `normalizer` computes ``Z`` once for each fitted density, and its gradient only if that is used. `probes` tells
  whether a saved one still holds.
- `compiled` and `averaging` serve ``torch.compile`` and ``AveragedModel``.
- `adaptive/` is the other density, `AdaptiveDensity`. `questions/` gives both their marginals and conditionals.
- `clusters` is the module for the basins of the chain.
- `frames` reads data frames, and `distribution` is the module as a ``torch.distributions.Distribution``.
"""

from torch_mcde.density.adaptive import AdaptiveDensity
from torch_mcde.density.clusters import ChainClusters
from torch_mcde.density.fitted import FittedDensity
from torch_mcde.density.module import MCDEDensity

__all__ = ["AdaptiveDensity", "ChainClusters", "FittedDensity", "MCDEDensity"]
