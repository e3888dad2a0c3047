"""Work on many rows, in the memory of a few."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_mcde.inputs.modes import is_exporting, is_forward_mode
from torch_mcde.inputs.torch_compat import is_transformed


def in_chunks(function: Callable[..., Tensor], *rows: Tensor, size: int) -> Tensor:
    """Return ``function(*rows)`` for a function that treats each row alone, from ``size`` rows at a time.

    A backward pass computes each chunk again, so the graph holds no more than the rows. ``torch.func`` does not
    allow that, and keeps all chunks' graphs.
    """
    if is_exporting() or len(rows[0]) <= max(size, 1):
        return function(*rows)
    chunks = zip(*(tensor.split(max(size, 1)) for tensor in rows), strict=True)
    if not torch.is_grad_enabled() or is_transformed() or is_forward_mode():
        return torch.cat([function(*chunk) for chunk in chunks])
    return torch.cat([checkpoint(function, *chunk, use_reentrant=False, preserve_rng_state=False) for chunk in chunks])
