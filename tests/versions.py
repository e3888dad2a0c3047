"""What differs among the supported versions of PyTorch."""

import pytest
import torch

from torch_mcde.inputs.torch_compat import HAS_STRICT_EXPORT

needs_strict_export = pytest.mark.skipif(not HAS_STRICT_EXPORT, reason="Strict export of a module needs PyTorch 2.13.")
needs_hook_stack = pytest.mark.skipif(
    torch.__version__ < "2.8", reason="Second derivatives under hooks need PyTorch 2.8."
)
STRICT_OR_NOT = [False, pytest.param(True, marks=needs_strict_export)]


def free_size(name, **bounds):
    """Return a dimension of any size. PyTorch 2.7 cannot slice one that has no upper bound."""
    if torch.__version__ < "2.13":
        bounds["max"] = 2**31
    return torch.export.Dim(name, **bounds)
