"""A mixture of Gaussian kernels with local shapes. It is our extension, and not in the paper.

- `maps`: each column alone, linearly or under asinh.
- `family`: regions, and kernels of their shapes on their rows.
- `mixture.Mixture`: the sum of such families, and its marginals. A plain Gaussian KDE is one too.
- `conditional`: the kernels of some columns given the others. `components` has their moments, quantiles and samples.
- `support`: the values that a column can hold, onto which samples and quantiles are moved.
- `partition` finds regions, whose covariances `shrinkage` steadies, and `stacking` weighs the members by held-out rows.
"""

from torch_mcde.core.mixture.conditional import Conditional
from torch_mcde.core.mixture.family import Family, Kernels, Member, Regions
from torch_mcde.core.mixture.maps import ColumnMap
from torch_mcde.core.mixture.mixture import Mixture
from torch_mcde.core.mixture.support import Support

__all__ = ["ColumnMap", "Conditional", "Family", "Kernels", "Member", "Mixture", "Regions", "Support"]
