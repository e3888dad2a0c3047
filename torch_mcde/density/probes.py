"""Probes: how a module tells whether a saved result belongs to the density that is saved with it.

A normaliser and a scorer's scores are costly, so they are saved. But a state may have been averaged with another,
or edited. So a few values of the density are saved too, and the costly results are used only if the density that
was loaded gives those values again.
"""

import torch
from torch import Tensor

from torch_mcde.core.interpolation import Parameters
from torch_mcde.density.point_set import PointSet
from torch_mcde.inputs import outside_inference_mode, saturating_cast

POINTS = 8
SIZE = POINTS + 3
TOLERANCE = 2e-4  # above the rounding of another back end or dtype


def measure(point_set: PointSet, parameters: Parameters) -> Tensor:
    """Return the log degrees of evenly spaced points, the parameters, and the mean log distance from the centre."""
    with outside_inference_mode(grad=False):
        chain = point_set.chain
        rows = torch.arange(POINTS, device=chain.z.device) * (chain.size - 1) // (POINTS - 1)
        log_degrees = chain.log_degrees(parameters.log_h, rows)
        spread = torch.linalg.vector_norm(chain.z, dim=1).log1p().mean()
        summary = torch.stack([parameters.log_h.mean(), parameters.log_beta, spread])
        return saturating_cast(torch.cat([log_degrees, summary]).nan_to_num(), torch.float32).to(point_set.points.dtype)


def agree(saved: Tensor, measured: Tensor) -> bool:
    """Say whether two sets of probes are those of one density."""
    return saved.shape == measured.shape and torch.allclose(saved.to(measured), measured, TOLERANCE, TOLERANCE)
