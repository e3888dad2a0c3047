"""All work over pairs of points, behind one interface: `Reducer`.

A kernel sum goes down this list:

- `reducer`: what the rest of the package calls.
- `autograd`: the sum's backward pass, and the `Memo` that spares a repeated sum.
- `pairs`: the terms of one sum, in bandwidths.
- `stable`: which rows are summed in float32, and which again with a shift or in float64.
- `backends/`: the loops themselves, in torch, KeOps or Numba, and the choice among them.

Beside it:

- `dense`: the same sum in standard operators, for `torch.export`.
- `derivatives`: `first_order`, which refuses second derivatives.
- `distributed`: `shared`, which splits the work among processes.

The kernels' formulas, and the terms `rdist` and `t`, are in `torch_mcde.kernels`.
"""

from torch_mcde.reductions.autograd import Memo
from torch_mcde.reductions.backends.choice import BackendName
from torch_mcde.reductions.derivatives import first_order
from torch_mcde.reductions.distributed import shared
from torch_mcde.reductions.reducer import Reducer

__all__ = ["BackendName", "Memo", "Reducer", "first_order", "shared"]
