"""An `MCDEDensity` that is a plain Gaussian KDE, as a mixture with one region."""

import torch
from torch import Tensor

from torch_mcde.core.mixture import ColumnMap, Family, Kernels, Member, Mixture, Regions
from torch_mcde.density.fitted import FittedDensity
from torch_mcde.inputs import to_float64, where_float64_is


def as_mixture(fitted: FittedDensity) -> Mixture:
    """Return the same density as a `Mixture`, differentiable in the bandwidth, or say why it is none."""
    obstacle = _obstacle(fitted)
    if obstacle is not None:
        raise NotImplementedError(
            f"MCDEDensity has exact marginals and conditionals only as a plain Gaussian KDE, but this one {obstacle}. "
            "Use AdaptiveDensity, which always has them, or MCDEDensity(sharpness=1)."
        )
    coordinates = fitted.coordinates
    chain = fitted.chain
    rows = fitted.weighted_rows
    dim = fitted.points.shape[1]

    # A kernel's rows are `noise * widths @ axes` around its point, which lies in the chain's subspace.
    axes = torch.eye(dim, dtype=chain.z.dtype, device=chain.z.device)
    if coordinates.rotation.numel():
        axes = torch.linalg.inv(to_float64(where_float64_is(coordinates.rotation))).to(axes)
    spread = torch.cat([fitted.log_h.exp().reshape(-1, 1) * axes[coordinates.active], axes[coordinates.flat]])
    regions = Regions(axes.new_zeros(1, dim), torch.linalg.cholesky(spread.T @ spread)[None])

    column_map = ColumnMap.linear(to_float64(coordinates.center), to_float64(coordinates.scale))
    kernels = Kernels(rows, chain.z[rows] @ axes[coordinates.active], chain.log_w[rows].exp(), torch.zeros_like(rows))
    family = Family.of(column_map, regions, kernels, [Member(width=1.0, factor=1.0, log_weight=0.0)])
    return Mixture([family], axes.new_zeros(()), chain.reducer)


def _obstacle(fitted: FittedDensity) -> str | None:
    options = fitted.options
    sharpness: Tensor = fitted.parameters.log_beta.detach().exp()
    if options.interpolation == "smooth" and sharpness != 1:
        return f"has the sharpness {sharpness:.3g}"
    if options.interpolation != "smooth" and (options.interpolation, options.movement_bias) != ("kde", 0):
        return f'has interpolation="{options.interpolation}"'
    if options.kernel != "gaussian":
        return f'has kernel="{options.kernel}"'
    if options.metric != "euclidean":
        return f'has metric="{options.metric}"'
    if not fitted.coordinates.is_affine:
        return "has bounds or ranked columns"
    return None
