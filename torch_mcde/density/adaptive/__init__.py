"""A density whose kernels have local shapes, on the mathematics of `core.mixture`.

- `module.AdaptiveDensity` is what users hold.
- `ensemble.Ensemble` is what it stores, and makes mixtures of that.
- `fitting` finds an ensemble for some rows, whose gaps `donors` has filled.
"""

from torch_mcde.density.adaptive.module import AdaptiveDensity

__all__ = ["AdaptiveDensity"]
