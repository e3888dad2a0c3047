"""What a mixture of Gaussian kernels answers exactly: marginals, conditionals, gaps and plots.

- `module.Questions` gives both density modules their methods. `columns` reads the arguments.
- `distribution` is what `marginal` and `conditional` return.
- `gaps` fills rows, and `plots` draws. `kde` makes a mixture of an `MCDEDensity` that is one.
"""

from torch_mcde.density.questions.distribution import ColumnDistribution
from torch_mcde.density.questions.module import Questions

__all__ = ["ColumnDistribution", "Questions"]
