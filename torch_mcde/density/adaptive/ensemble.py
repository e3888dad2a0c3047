"""What an `AdaptiveDensity` stores: the fits of all folds, in a few tensors."""

import math
from typing import NamedTuple, TypedDict

from torch import Tensor

from torch_mcde.core.mixture import ColumnMap, Family, Kernels, Member, Regions
from torch_mcde.inputs import to_float64


class Recipe(TypedDict):
    """One family's members. The shares of all families' members sum to one."""

    widths: list[float]
    shares: list[float]


class Ensemble(NamedTuple):
    """The tensors of ``F`` families.

    Each fold has ``kernel_rows`` among the points of the other folds, and regions of its own for them in each family.
    There are ``J`` such rows and ``R`` regions in all.
    """

    points: Tensor  # (N, D), in the user's units
    folds: Tensor  # (N,), the fold whose fit has not seen each point
    maps: Tensor  # (F, 4, D), each a `ColumnMap`
    region_means: Tensor  # (R, D), family by family
    region_roots: Tensor  # (R, D, D)
    kernel_rows: Tensor  # (J,), places among the points
    kernel_weights: Tensor  # (J,)
    kernel_folds: Tensor  # (J,)
    kernel_regions: Tensor  # (F, J), places among the regions

    def families(self, recipes: list[Recipe], fold: int | None = None) -> list[Family]:
        """Return the families of all folds together, or of one."""
        chosen = slice(None) if fold is None else self.kernel_folds == fold
        sources = self.kernel_rows[chosen]
        x = to_float64(self.points[sources])
        weights = to_float64(self.kernel_weights[chosen])

        families = []
        for place, recipe in enumerate(recipes):
            column_map = ColumnMap(*to_float64(self.maps[place]))
            own, labels = self.kernel_regions[place, chosen].unique(return_inverse=True)
            regions = Regions(to_float64(self.region_means[own]), to_float64(self.region_roots[own]))
            pairs = zip(recipe["widths"], recipe["shares"], strict=True)
            members = [Member.keeping_variance(width, math.log(share)) for width, share in pairs]
            kernels = Kernels(sources, column_map.forward(x)[0], weights, labels)
            families.append(Family.of(column_map, regions, kernels, members))
        return families
