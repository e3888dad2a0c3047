"""Brings what earlier releases saved up to the present format.

A state dict and a pickle hold the same things in two layouts. Each is turned into a `Saved`, so that one
migration serves both. A migration knows only names and tensors, never the present classes, and never changes
once it is released.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_mcde.state.formats import EXTRA_STATE, FORMAT_VERSION, decode, encode


@dataclass
class Saved:
    """One module as it was saved. Migrations change it in place.

    Attributes:
        options: Its plain values.
        tensors: Its own buffers and parameters.
    """

    options: dict[str, Any]
    tensors: dict[str, Tensor]


def migrate_state_dict(state_dict: dict[str, Any], prefixes: list[str]) -> None:
    """Migrate the modules at these prefixes, in place. A module must come before those inside it."""
    modules = {prefix: _from_state_dict(state_dict, prefix) for prefix in prefixes}
    for prefix, saved in modules.items():
        if saved.options.get("format_version") != 1:  # an unknown version is refused by its module
            continue
        old_names = set(saved.tensors)
        try:
            _version_1_to_2(saved, density=modules.get(f"{prefix}density."))
        except KeyError as error:
            raise RuntimeError(f"The saved state is incomplete. Missing key: {error}.") from None
        for name in old_names:
            del state_dict[prefix + name]
        state_dict.update({prefix + name: tensor for name, tensor in saved.tensors.items()})
        state_dict[prefix + EXTRA_STATE] = encode(saved.options | {"format_version": FORMAT_VERSION})


def migrate_pickle(attributes: dict[str, Any], version: int) -> None:
    """Migrate a module's pickled attributes, in place. The modules inside it have been migrated already."""
    if version == FORMAT_VERSION:
        return
    saved = _from_pickle(attributes)
    density = attributes["_modules"].get("density")
    _version_1_to_2(saved, density=None if density is None else _from_pickle(vars(density)))
    parameters = attributes["_parameters"]
    attributes["_buffers"] = {name: tensor for name, tensor in saved.tensors.items() if name not in parameters}


def _from_state_dict(state_dict: dict[str, Any], prefix: str) -> Saved:
    below = {key.removeprefix(prefix): value for key, value in state_dict.items() if key.startswith(prefix)}
    tensors = {name: value for name, value in below.items() if "." not in name}
    if EXTRA_STATE not in tensors:
        return Saved({}, tensors)
    return Saved(decode(tensors.pop(EXTRA_STATE)), tensors)


def _from_pickle(attributes: dict[str, Any]) -> Saved:
    return Saved(attributes, attributes["_buffers"] | attributes["_parameters"])


# Version 1 told by checksums whether a density's normaliser and a scorer's scores were up to date. Version 2
# holds the parameters for which they are, and an empty tensor if they are not. It also knows columns by their names
# and kinds, and whether a scorer has screened its rows.


def _version_1_to_2(saved: Saved, density: Saved | None) -> None:
    tensors = saved.tensors
    if "log_det" in tensors:  # a density's coordinates
        saved.options["categories"] = []
        tensors["normal_scores"] = tensors["log_det"].new_empty(0)
    if "known_key" in tensors:
        saved.options["column_names"] = []
        saved.options.pop("_cache", None)
        key = tensors.pop("known_key")
        up_to_date = len(key) > 0 and torch.equal(key, _normalizer_key(saved))
        tensors["known_parameters"] = _known_parameters(saved, up_to_date)
    if "density_key" in tensors and density is not None:
        key = tensors.pop("density_key")
        up_to_date = len(key) > 0 and torch.equal(key, _scores_key(density, saved.options["k"]))
        tensors["known_parameters"] = _known_parameters(density, up_to_date)
        tensors["score_statistics"] = tensors.pop("ruler")
        saved.options["schema"] = None
        saved.options["screened"] = False


def _known_parameters(density: Saved, up_to_date: bool) -> Tensor:
    parameters = [density.tensors[name].detach().reshape(-1) for name in ("log_sharpness", "log_bandwidth")]
    vector = torch.cat(parameters)
    return vector if up_to_date else vector[:0]


def _normalizer_key(density: Saved) -> Tensor:
    data = [_checksum(density.tensors[name]) for name in ("points", "weights", "anchor")]
    parameters = [_bits(density.tensors[name]) for name in ("log_bandwidth", "log_sharpness")]
    return torch.cat([torch.stack(data) + _options_key(density.options), *parameters])


def _scores_key(density: Saved, k: int | None) -> Tensor:
    names = ("points", "weights", "log_bandwidth", "log_sharpness")
    checksums = [_checksum(torch.atleast_1d(density.tensors[name]).float()) for name in names]
    return torch.stack(checksums) + (_options_key(density.options) + (k or 0))


def _options_key(options: dict[str, Any]) -> int:
    names = ("kernel", "metric", "movement_bias", "interpolation", "n_samples", "seed")
    key = 0
    for character in " ".join(str(options[name]) for name in names):
        key = (key * 257 + ord(character)) % (2**31 - 1)
    return key


def _checksum(x: Tensor) -> Tensor:
    words = _unless_half(x).reshape(len(x), -1).contiguous().view(torch.int32)
    sums = torch.cat([words.sum(0, dtype=torch.int32), words.sum(1, dtype=torch.int32)])
    factors = torch.arange(1, len(sums) + 1, device=x.device) * 0x2545F4914F6CDD1D
    return (sums * (factors ^ (factors >> 29) | 1)).sum()


def _bits(x: Tensor) -> Tensor:
    integers = torch.int64 if x.dtype == torch.float64 else torch.int32
    return _unless_half(x).reshape(-1).view(integers).long()


def _unless_half(x: Tensor) -> Tensor:
    """Return a tensor as a module would hold it: a state that was cast to half precision loads as float32."""
    return x.detach().to(torch.promote_types(x.dtype, torch.float32))
