"""What every score provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mcde.density import FittedDensity
from torch_mcde.inputs import group_rows


class BrokenRelations(NamedTuple):
    """The cells of ``(M, D)`` rows that do not go with the rest of their row.

    Attributes:
        residuals: How far off each is, in standard errors, and 0 for any other cell.
        predicted: What the rest of the row predicts there, in the user's units.
    """

    residuals: Tensor
    predicted: Tensor


@dataclass(frozen=True)
class Score(ABC):
    """A score that puts the stored points and new rows on one scale, so that the first can calibrate the second.

    Attributes:
        density: What the rows are scored by.
        k: The scorer's option, for the scores that look at neighbours.
        fills: The value that stands for a gap, by column, where the rows come from a table.
    """

    density: FittedDensity
    k: int | None = None
    fills: Mapping[int, float] = field(default_factory=dict)

    @abstractmethod
    def of_points(self) -> tuple[Tensor, Tensor]:
        """Return the ``(N,)`` scores of the stored points, each left out of its own, and the score's *statistics*.

        Those are whatever the score has learned from the points, in one tensor, which the scorer saves.
        """

    @abstractmethod
    def of_rows(self, x: Tensor, statistics: Tensor) -> Tensor:
        """Return the ``(M,)`` scores of ``(M, D)`` new rows, which are in the user's units."""

    def broken_relations(self, x: Tensor, statistics: Tensor) -> BrokenRelations | None:
        """Return the relations that ``(M, D)`` rows break, or None if the score knows of no relation."""
        return None

    def settle(self) -> None:  # noqa: B027 (most scores have nothing to do)
        """Work out now whatever `of_rows` would keep from its first call, which ``torch.export`` cannot."""

    @property
    def no_statistics(self) -> Tensor:
        return self.density.points.new_empty(0)


def equal_for_copies(scores: Tensor, points: Tensor) -> Tensor:
    """Give equal points exactly equal scores, which rounding does not."""
    groups = group_rows(points)
    highest_in_group = torch.full_like(scores, -math.inf).scatter_reduce_(0, groups, scores, "amax")
    return highest_in_group[groups]


def highest(scores: Tensor, share: float) -> Tensor:
    """Return the mask of at most this share of the scores. Equal scores stay together."""
    kept = len(scores) - math.floor(share * len(scores))
    return scores > scores.sort().values[kept - 1]
