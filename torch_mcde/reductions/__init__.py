"""All work over pairs of points, behind one interface: `Reducer`.

A kernel sum goes down this list:

- `reducer`: what the rest of the package calls.
- `autograd`: the sum's derivatives, and its rules for `torch.func`.
- `compiled`: under `torch.compile` only, the passes as custom operators.
- `passes`: the forward and the backward pass, and the `Memo` that spares a repeated sum.
- `pairs`: the terms of one sum, in bandwidths, and the `Mask` of those that a query leaves out.
- `stable`: which rows are summed in float32, and which again with a shift or in float64.
- `backends/`: the loops themselves, in torch, KeOps or Numba, and the choice among them.

Beside it:

- `products`: the Gaussian kernel as a matrix product, which the user's TF32 or bfloat16 setting does not reach.
- `dense`: the same sum in standard operators, for `torch.export` and for sums of few pairs.
- `prepared`: Gaussian sums for a few queries at a time, with the points' side of the work done beforehand.
- `grouped`: Gaussian sums over many groups of points, each in a frame of its own.
- `blockwise`: higher derivatives, one block of rows at a time.
- `distributed`: `shared`, which splits the work among processes.

The kernels' formulas, and the terms `rdist` and `t`, are in `torch_mcde.kernels`.
"""

from torch_mcde.reductions.backends.choice import BackendName
from torch_mcde.reductions.distributed import shared
from torch_mcde.reductions.grouped import Groups, Tiles
from torch_mcde.reductions.pairs import Mask, ScaledPoints
from torch_mcde.reductions.passes import Memo
from torch_mcde.reductions.prepared import PreparedPoints, radius_of_product
from torch_mcde.reductions.products import SQUARED_DISTANCES, GaussianProduct, matmul, times_constant
from torch_mcde.reductions.reducer import Reducer

__all__ = [
    "SQUARED_DISTANCES",
    "BackendName",
    "GaussianProduct",
    "Groups",
    "Mask",
    "Memo",
    "PreparedPoints",
    "Reducer",
    "ScaledPoints",
    "Tiles",
    "matmul",
    "radius_of_product",
    "shared",
    "times_constant",
]
