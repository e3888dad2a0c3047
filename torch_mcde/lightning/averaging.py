"""What Lightning's weight averaging needs of a detector.

Its callbacks copy the module before the module's own `setup`, and then pair the tensors of the two by their order.
"""

import contextlib
import copy
from collections.abc import Collection, Iterator
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging
from torch import Tensor, nn

from torch_mcde.state.formats import EXTRA_STATE

StateDict = dict[str, Tensor]

_UNAVERAGED = "current_model_state"  # where `WeightAveraging` moves the weights that train, in a checkpoint
_ENCODER_PREFIX = "encoder."


def restart_averages(trainer: Trainer) -> None:
    """Have the callbacks copy the module again, now that its autoencoder is built and scaled."""
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(callback, WeightAveraging | StochasticWeightAveraging):
            callback.setup(trainer, trainer.lightning_module, "fit")


def validates_average(trainer: Trainer) -> bool:
    """Say whether a callback swaps averaged weights in for each validation epoch."""
    return any(isinstance(callback, WeightAveraging) for callback in trainer.callbacks)  # type: ignore[attr-defined]


def replaces_state(checkpoint: dict[str, Any]) -> bool:
    """Say whether a callback has put its averaged copy in the module's place. That copy has no density of its own."""
    return _UNAVERAGED in checkpoint


@contextlib.contextmanager
def weights_of(checkpoint: dict[str, Any], encoder: nn.Module) -> Iterator[None]:
    """Give the encoder, for a while, the weights that a checkpoint holds."""
    entries = checkpoint["state_dict"].items()
    averaged = {key.removeprefix(_ENCODER_PREFIX): value for key, value in entries if key.startswith(_ENCODER_PREFIX)}
    own = copy.deepcopy(encoder.state_dict())
    encoder.load_state_dict(averaged)
    try:
        yield
    finally:
        encoder.load_state_dict(own)


def with_density_of(state: StateDict, detector_state: StateDict, fitted_parts: Collection[str]) -> StateDict:
    """Return the weights of `state`, with the fitted submodules and the options of `detector_state`."""
    result = copy.copy(detector_state)  # keeps the versions that torch attaches to a state dict
    fitted = {*fitted_parts, EXTRA_STATE}
    result.update({key: value for key, value in state.items() if key.partition(".")[0] not in fitted})
    return result


def keep_average(checkpoint: dict[str, Any]) -> None:
    """Stop the callback from loading the unaveraged weights, which have no density and only serve to train on."""
    if _UNAVERAGED in checkpoint:
        checkpoint[_UNAVERAGED] = checkpoint["state_dict"]
