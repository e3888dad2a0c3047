"""The anomaly scores of a fitted density. Higher is more anomalous.

A new one is a subclass of `Score` in a file of its own, with its name in the two lists below.
"""

from typing import Literal

from torch_mcde.outliers.scores.base import Score, equal_for_copies, highest
from torch_mcde.outliers.scores.global_ import GlobalScore
from torch_mcde.outliers.scores.local import LocalScore
from torch_mcde.outliers.scores.neighbors import NeighborScore
from torch_mcde.outliers.scores.relations import RelationsScore
from torch_mcde.outliers.scores.stationary import StationaryScore
from torch_mcde.outliers.scores.step import StepScore

__all__ = [
    "SCORES",
    "MethodName",
    "RelationsScore",
    "Score",
    "StationaryScore",
    "StepScore",
    "equal_for_copies",
    "highest",
]

MethodName = Literal["auto", "local", "global", "step", "neighbors", "stationary", "relations"]
SCORES: dict[str, type[Score]] = {
    "local": LocalScore,
    "global": GlobalScore,
    "step": StepScore,
    "neighbors": NeighborScore,
    "stationary": StationaryScore,
    "relations": RelationsScore,
}
