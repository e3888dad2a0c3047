"""Brings what earlier releases saved up to the present format.

A state dict and a pickle hold the same things in two layouts: a module's plain values, and its own tensors. One
migration serves both. It knows only names, never the present classes, reads no tensor's values, and never changes
once it is released.
"""

from typing import Any

import torch
from torch import Tensor

from torch_mcde.state.formats import EXTRA_STATE, FORMAT_VERSION, decode, encode


def migrate_state_dict(state_dict: dict[str, Any], prefix: str) -> None:
    """Migrate the entries of the module at this prefix, in place. It refuses an unknown version itself."""
    if prefix + EXTRA_STATE not in state_dict:
        return
    options = decode(state_dict[prefix + EXTRA_STATE])
    version = options.get("format_version")
    if version not in _STEPS:
        return

    names = [key.removeprefix(prefix) for key in state_dict if key.startswith(prefix)]
    tensors = {name: state_dict.pop(prefix + name) for name in names if "." not in name}
    _migrate(options, tensors, version)
    tensors[EXTRA_STATE] = encode(options | {"format_version": FORMAT_VERSION})
    state_dict.update({prefix + name: tensor for name, tensor in tensors.items()})


def migrate_pickle(attributes: dict[str, Any], version: int) -> None:
    """Migrate a module's pickled attributes, in place."""
    _migrate(attributes, attributes["_buffers"], version)


def _migrate(options: dict[str, Any], tensors: dict[str, Tensor], version: int) -> None:
    for old_version in range(version, FORMAT_VERSION):
        _STEPS[old_version](options, tensors)


def _version_1_to_2(options: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Checksums give way to probes, and columns are known by their names and kinds."""
    if "log_det" in tensors:  # a density's coordinates
        options["categories"] = []
        tensors["normal_scores"] = tensors["log_det"].new_empty(0)
        columns = range(len(options["active"]) + len(options["flat"]))
        tensors["is_flat"] = tensors["log_det"].new_tensor([column in options["flat"] for column in columns])
    if "std" in tensors:  # an autoencoder's scaling
        options["categories"] = []
    if "known_key" in tensors:  # a density
        options.pop("_cache", None)
        options["column_names"] = []
        _rename(tensors, known_key="known_probes")
    if "density_key" in tensors:  # a scorer
        options["schema"] = None
        options["screened"] = False
        options["selection"] = "random"
        options["scored_k"] = options["k"]
        _rename(tensors, density_key="known_probes", ruler="score_statistics", calibration="calibration_scores")


def _version_2_to_3(options: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Every scorer, and the detector, can be calibrated by other inputs, and a detector names its kind of input."""
    if "_kind" in options:  # a detector
        options.setdefault("_precision", "32-true")  # version 1 had neither
        options.setdefault("_schema", None)
        options["_row_dtype"] = None
        options["preparation"] = None
        options["_pipeline_name"] = _pipeline_in_version_2(options)
        options["_encoder_name"] = options.pop("_kind")
    if "stored_rows" in tensors and "geometry" in options:  # a scorer of rows
        options["length_scaling"] = [1.0 if options["geometry"] == "cosine" else 0.0, 1.0, None]
        options["class_names"] = []
        tensors["stored_classes"] = tensors["stored_rows"].new_empty(0)
        tensors["class_statistics"] = tensors["stored_rows"].new_empty(0).float()
    if "reading_scores" in tensors:  # a scorer of series
        options["calibrated"] = False
        tensors["calibration_scores"] = tensors["reading_scores"].clone()
    if "grids" in tensors and "scores" in tensors:  # a scorer of patches
        options |= {"calibrated": False, "novelty": not options["screened"], "alarm_rate": 0.01}
        tensors["calibration_scores"] = tensors["scores"].clone()
    if "kernel_rows" in tensors:  # an adaptive density
        options["supports"] = []
        tensors["gaps"] = tensors["kernel_rows"].new_empty(0)
    if options.get("fitted_method") == "relations" and "score_statistics" in tensors:  # no relation was plain
        regressions = tensors["score_statistics"]
        if regressions.numel():
            tensors["score_statistics"] = torch.cat([regressions, regressions.new_zeros(1, regressions.shape[1])])
    if "signals" in tensors:  # a detector's signals
        options["is_strict"] = False
        tensors["calibration_signals"] = tensors["signals"].new_empty(0, 0)


def _pipeline_in_version_2(options: dict[str, Any]) -> str:
    pickled_series_scorer = options.get("_modules", {}).get("series_scorer")
    if options.pop("_is_for_series", False) or pickled_series_scorer is not None:
        return "series"
    return "patches" if options["_kind"].endswith(" backbone") else "rows"


_STEPS = {1: _version_1_to_2, 2: _version_2_to_3}  # by the version that each starts from


def _rename(tensors: dict[str, Tensor], **new_names: str) -> None:
    for old, new in new_names.items():
        if old in tensors:  # a state that lacks one is refused as incomplete
            tensors[new] = tensors.pop(old)
