"""The buffers in which a density saves its coordinates."""

import torch
from torch import Tensor

from torch_mcde.core.bounds import Bounds, Limits
from torch_mcde.core.categories import Categories
from torch_mcde.core.coordinates import Coordinates
from torch_mcde.core.normal_scores import NormalScores
from torch_mcde.inputs import unwrapped
from torch_mcde.inputs.torch_compat import own_buffers
from torch_mcde.state import Stored


class Preprocess(Stored):
    """The fields of a `Coordinates` as a module's state. In a density's state dict they are under ``frame``."""

    _saved = ("active", "flat", "bounds", "boundary", "shrinkage", "categories")
    center: Tensor
    scale: Tensor
    rotation: Tensor
    log_det: Tensor
    normal_scores: Tensor  # (2, K, D), or empty
    is_flat: Tensor  # (D,): `flat` again, for DDP and weight averaging, which copy nothing but tensors

    def __init__(self, bounds: Limits | None, boundary: str) -> None:
        super().__init__()
        self.bounds = bounds
        self.boundary = boundary
        self.shrinkage = 0.0
        self.active: list[int] = []
        self.flat: list[int] = []
        self.categories: Categories = []
        for name in ("center", "scale", "rotation", "log_det", "normal_scores", "is_flat"):
            self.register_buffer(name, torch.empty(0))

    @property
    def support(self) -> Bounds | None:
        """The bounds that the user gave, with their treatment."""
        if self.bounds is None:
            return None
        return Bounds(self.bounds, self.boundary)

    @property
    def tensors(self) -> list[Tensor]:
        return list(own_buffers(self).values())

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return `Coordinates.to_chain` of ``(M, D)`` rows."""
        return self.coordinates().to_chain(x)

    def follow_flat_buffer(self) -> None:
        """Take `active` and `flat` from their buffer, which something else may have written."""
        is_flat = unwrapped(self.is_flat) > 0.5
        self.active = (~is_flat).nonzero()[:, 0].tolist()
        self.flat = is_flat.nonzero()[:, 0].tolist()

    def coordinates(self) -> Coordinates:
        """Return a copy of the state."""
        copies = {
            name: unwrapped(tensor).detach().clone() for name, tensor in self.named_buffers(remove_duplicate=False)
        }
        normal_scores = None
        if copies["normal_scores"].numel():
            normal_scores = NormalScores(*copies["normal_scores"])
        return Coordinates(
            center=copies["center"],
            scale=copies["scale"],
            rotation=copies["rotation"],
            log_det=copies["log_det"],
            active=self.active,
            flat=self.flat,
            bounds=self.support,
            shrinkage=self.shrinkage,
            categories=self.categories,
            normal_scores=normal_scores,
        )

    def hold(self, coordinates: Coordinates) -> None:
        """Make these coordinates the state."""
        self.active = coordinates.active
        self.flat = coordinates.flat
        self.shrinkage = coordinates.shrinkage
        self.categories = coordinates.categories
        normal_scores = coordinates.center.new_empty(0)
        if coordinates.normal_scores is not None:
            normal_scores = torch.stack(coordinates.normal_scores)
        is_flat = torch.zeros_like(coordinates.center)
        is_flat[coordinates.flat] = 1
        self._assign(
            is_flat=is_flat,
            normal_scores=normal_scores,
            center=coordinates.center,
            scale=coordinates.scale,
            rotation=coordinates.rotation,
            log_det=coordinates.log_det,
        )
