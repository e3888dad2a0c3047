"""The map from the user's units to the coordinates in which the chain runs, with its Jacobian."""

import math
from typing import Literal

import torch
from torch import Tensor

from torch_mcde.core import bounds as support
from torch_mcde.core.whitening import FLAT_WIDTH, SHRINKAGE, local_whitening, shrink, whitening
from torch_mcde.inputs import distinct_rows, group_rows, to_float64
from torch_mcde.state import Stored

PreprocessName = Literal["whiten", "standardize", "none", "robust", "shrunk", "local"]
BoundaryName = Literal["reflect", "transform"]

WILD = 1e4  # a value this many central ranges out would crush the rest of its column


def wild_rows(x: Tensor) -> Tensor:
    """Return the mask of rows that are stored, but kept out of the moments and the bandwidth's loss."""
    some = x[:: math.ceil(len(x) / 2048)]
    k = max(2, math.ceil(len(some) / 100))
    low, high = some.topk(k, 0, largest=False).values[-1], some.topk(k, 0).values[-1]
    reach = (WILD * (high - low)).where(high > low, math.inf)
    wild = ((x < low - reach) | (x > high + reach)).any(1)
    return wild & (wild.sum() <= len(x) // 4)


class Preprocess(Stored):
    """``z = ((warp(x) - center) / scale) @ rotation``, and the factor that it leaves in a density.

    Directions in which the data do not vary (constant or collinear columns) take no part in the chain.
    Across them the density is a narrow normal, so a query that leaves the data's subspace is unlikely.
    """

    _saved = ("active", "flat", "bounds", "boundary", "shrinkage")
    center: Tensor
    scale: Tensor
    rotation: Tensor  # (D, D), or empty for the identity
    log_det: Tensor

    def __init__(self, bounds: list[list[float]] | None = None, boundary: str = "reflect") -> None:
        super().__init__()
        self.bounds, self.boundary, self.shrinkage = bounds, boundary, 0.0
        self.active: list[int] = []
        self.flat: list[int] = []
        for name in ("center", "scale", "rotation", "log_det"):
            self.register_buffer(name, torch.empty(0))

    @property
    def _walled(self) -> list[int]:
        return [j for j, _, _ in support.bounded_columns(self.bounds) if self.boundary == "reflect"]

    def fit(self, x: Tensor, weights: Tensor, kind: str) -> "Preprocess":
        """Find the map from weighted rows."""
        self._check_bounds(x)
        y = self._warp(to_float64(x))[0]
        w = to_float64(weights) * ~wild_rows(y)
        distinct = distinct_rows(group_rows(x), w > 0)
        w, n = w / w.sum(), len(distinct)
        origin = y[w.argmax()]
        center = origin + w @ (y - origin)  # exact for a constant column
        spread = (y - center).mul_((w * n / max(n - 1, 1)).sqrt()[:, None])
        scale = torch.linalg.vector_norm(spread, dim=0)
        flat = scale <= 1e-15 * center.abs()
        if not bool(scale.isfinite().all()):
            raise ValueError("The values of x are too large for their variance to be computed. Rescale them.")
        if bool(flat.all()):
            raise ValueError("All rows of x are identical, so they have no density.")
        if constant := [j for j in self._walled if bool(flat[j])]:
            raise ValueError(f"Column {constant[0]} is constant, so it cannot be reflected. Remove its bounds.")
        if kind == "robust":  # the mean absolute deviation from the median, which outliers inflate less
            scale = w @ (y - y[w > 0].median(0).values).abs_()
        scale = scale.where(~flat, (FLAT_WIDTH * scale[~flat].median()).maximum(1e-6 * center.abs()))
        if kind in ("none", "shrunk"):  # all columns keep one unit
            unit = 1.0 if kind == "none" else float(torch.linalg.vector_norm(spread)) / len(scale) ** 0.5
            scale, flat = torch.full_like(scale, unit), torch.zeros_like(flat)
        rotation, log_det = y.new_empty(0), -scale.log().sum()
        free = ~flat
        free[self._walled] = False  # mirrored data are uncorrelated in these columns
        if kind in ("whiten", "shrunk", "local") and len(mixed := free.nonzero()[:, 0]) > 1:
            rounding = torch.finfo(x.dtype).eps * (3 + (center / scale)[mixed].abs().max())
            spread = spread[:, mixed].div_(scale[mixed])
            covariance = spread.T @ spread
            if kind == "shrunk" or n <= len(mixed) + 1:  # or whitening would put all points equally far apart
                covariance, self.shrinkage = shrink(covariance, SHRINKAGE), SHRINKAGE
            block, flat[mixed], more = whitening(covariance, float(rounding))
            if kind == "local":
                varied = ~flat[mixed]
                turn = local_whitening(((y[distinct] - center) / scale)[:, mixed] @ block[:, varied])
                block[:, varied], more = block[:, varied] @ turn, more + turn.logdet()
            rotation, log_det = torch.diag(torch.ones_like(scale)), log_det + more
            rotation[mixed[:, None], mixed] = block
        self.active, self.flat = (~flat).nonzero()[:, 0].tolist(), flat.nonzero()[:, 0].tolist()
        parts = {"center": center, "scale": scale, "rotation": rotation, "log_det": log_det}
        self._assign(**{name: part.to(x.dtype) for name, part in parts.items()})
        return self

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the chain's coordinates, and what turns a log density in them into one in the user's units."""
        z, log_factor = self.coordinates(x)
        if self.bounds:
            valid = support.inside(x, self.bounds, self.boundary == "transform").all(1)
            log_factor = log_factor.where(valid, -math.inf)
        if not self.flat:
            return z, log_factor
        across = z[:, self.flat].square().sum(1) + len(self.flat) * math.log(2 * math.pi)
        return z[:, self.active], log_factor - across / 2

    def coordinates(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return all D coordinates, the flat ones too, and the map's log Jacobian."""
        y, log_jacobian = self._warp(to_float64(x))
        z = (y - self.center) / self.scale
        return z @ to_float64(self.rotation) if self.rotation.numel() else z, log_jacobian + self.log_det

    def inverse(self, z: Tensor, across: Tensor) -> Tensor:
        """Return rows in the user's units, from the chain's coordinates and those across the flat directions."""
        y = z.new_empty(len(z), len(self.center))
        y[:, self.active], y[:, self.flat] = z, across
        if self.rotation.numel():
            y = torch.linalg.solve(to_float64(self.rotation), y, left=False)
        y = y * self.scale + self.center
        if not self.bounds:
            return y.to(self.center.dtype)
        low, high = self.center.new_tensor(self.bounds).T  # rounding must not carry a row out of the support
        x = support.unwarp(y, self.bounds) if self.boundary == "transform" else y
        return x.to(low.dtype).clamp(low.nextafter(high), high.nextafter(low))

    def mirrors(self) -> support.Mirrors | None:
        """Return the walls of the reflected columns."""
        if not self.bounds or not self._walled:
            return None
        low, high = ((to_float64(self.center).new_tensor(self.bounds).T - self.center) / self.scale)[:, self.active]
        return support.Mirrors.at(low, high, [self.bounds[j] for j in self.active])

    def _warp(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self.bounds and self.boundary == "transform":
            return support.warp(x, self.bounds)
        return x, x.new_zeros(x.shape[0])

    def _check_bounds(self, x: Tensor) -> None:
        if not self.bounds:
            return
        if len(self.bounds) != x.shape[1]:
            raise ValueError(f"bounds has {len(self.bounds)} entries, but x has {x.shape[1]} columns.")
        strict = self.boundary == "transform"
        valid = support.inside(x, self.bounds, strict) & (
            support.inside(to_float64(x), self.bounds, True) | (not strict)
        )
        if len(outside := (~valid).nonzero()):
            i, j = outside[0].tolist()
            hint = ' boundary="transform" excludes the bounds themselves; "reflect" allows them.' * strict
            raise ValueError(f"x[{i}, {j}] = {x[i, j]:g} is outside the bounds {tuple(self.bounds[j])}.{hint}")
