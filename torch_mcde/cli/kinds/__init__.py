"""The kinds of input of `detect`. `base.Input` is the interface, and a kind is one file and one entry of `KINDS`."""

from collections.abc import Collection
from typing import Any

from torch_mcde.cli.arguments import DetectArguments
from torch_mcde.cli.kinds.base import Input, SavedRun
from torch_mcde.cli.kinds.images import ImageInput
from torch_mcde.cli.kinds.series import SeriesInput
from torch_mcde.cli.kinds.table import TableInput
from torch_mcde.cli.kinds.text import TextInput
from torch_mcde.lightning import LatentAnomalyDetector

# Of those that match, the first counts.
KINDS: dict[str, type[Input]] = {kind.name: kind for kind in (SeriesInput, ImageInput, TextInput, TableInput)}

__all__ = ["KINDS", "Input", "SavedRun", "kind_asked_for", "kind_in_summary", "kind_served"]


def kind_asked_for(args: DetectArguments) -> type[Input]:
    """Return the kind that the flags of a new fit stand for."""
    return next(kind for kind in KINDS.values() if kind.is_asked_for(args))


def kind_served(detector: LatentAnomalyDetector, data_modules: Collection[str]) -> type[Input]:
    """Return the kind of a config or a bare checkpoint, by its detector and the names of its data module's classes."""
    return next(kind for kind in KINDS.values() if kind.is_served_by(detector, data_modules))


def kind_in_summary(summary: dict[str, Any]) -> type[Input]:
    """Return the kind that a run.json records. Before format version 3, its other keys tell."""
    if "kind" in summary:
        if summary["kind"] not in KINDS:
            raise ValueError(f"The run is of the unknown kind {summary['kind']!r}. Upgrade torch_mcde.")
        return KINDS[summary["kind"]]
    if "events" in summary:
        return SeriesInput
    if summary.get("row_shape") == []:
        return ImageInput
    return TextInput if "backbone" in summary else TableInput
