"""The checks of the detector's arguments."""

from pathlib import Path
from typing import get_args

from torch import nn

from torch_mcde.encoders.autoencoders import AUTOENCODERS, Autoencoder
from torch_mcde.encoders.backbones import MAX_RESOLUTION, MIN_RESOLUTION
from torch_mcde.inputs import MIN_ROWS, check_count, check_share
from torch_mcde.inputs.torch_compat import uncompiled
from torch_mcde.lightning.loaders.unpacking import InputKey
from torch_mcde.outliers import OutlierScorer
from torch_mcde.outliers.patches import MaxPatches
from torch_mcde.outliers.signals import SignalName


def has_decoder(encoder: str | nn.Module) -> bool:
    """Say whether this `encoder` argument is an autoencoder, or names one."""
    return isinstance(encoder, Autoencoder) or encoder in AUTOENCODERS


def check_options(
    encoder: str | nn.Module,
    *,
    latent_dim: int,
    signal: str,
    alarm_rate: float | None,
    holdout: float,
    nll_weight: float,
    input_key: InputKey,
) -> None:
    """Refuse options that are out of range, or that need a decoder where there is none."""
    if not isinstance(encoder, nn.Module) and encoder not in (*AUTOENCODERS, "none"):
        raise ValueError(f"encoder must be {', '.join(AUTOENCODERS)}, none or a module: {encoder!r}.")
    if isinstance(uncompiled(encoder), Autoencoder) and not isinstance(encoder, Autoencoder):
        raise ValueError("torch.compile(autoencoder) hides the decoder. Pass it as it is, and compile the detector.")
    _check_input_key(input_key, encoder)
    if signal not in get_args(SignalName):
        raise ValueError(f"signal must be one of {', '.join(get_args(SignalName))}: {signal!r}.")
    if signal == "reconstruction" and not has_decoder(encoder):
        raise ValueError('signal="reconstruction" needs an autoencoder.')
    if nll_weight and not has_decoder(encoder):
        raise ValueError("nll_weight needs an autoencoder to train.")
    if not nll_weight >= 0:  # also refuses NaN
        raise ValueError(f"nll_weight must not be negative: {nll_weight}.")
    if not latent_dim >= 1:
        raise ValueError(f"latent_dim must be at least 1: {latent_dim}.")
    if not 0 <= holdout < 1:
        raise ValueError(f"holdout must be in [0, 1): {holdout}.")
    if alarm_rate is not None:
        check_share("alarm_rate", alarm_rate)


def check_backbone_options(
    backbone: str | Path | nn.Module | None,
    *,
    encoder: str | nn.Module,
    scorer: OutlierScorer | None,
    resolution: int | None,
    max_patches: MaxPatches,
) -> None:
    """Refuse options that need a backbone where there is none, and those that a backbone would ignore."""
    if backbone is None:
        if resolution is not None or max_patches != "auto":
            raise ValueError("resolution and max_patches need a backbone.")
        return
    if not isinstance(backbone, str | Path | nn.Module) or backbone == "":
        raise ValueError(f"backbone must be a Hugging Face model's name or folder, or a module: {backbone!r}.")
    if encoder not in ("mlp", "none"):  # the first is the default
        raise ValueError("A backbone takes the encoder's place. Give one of the two.")
    if resolution is not None:
        check_count("resolution", resolution, MIN_RESOLUTION)
        if resolution > MAX_RESOLUTION:
            raise ValueError(
                f"resolution must be at most {MAX_RESOLUTION}, which is the limit (got {resolution}). It is the side "
                "of a square, not a number of pixels. Cut larger images into tiles."
            )
    if max_patches not in ("auto", None):
        check_count("max_patches", max_patches, MIN_ROWS)
    if scorer is not None and not chooses_everything(scorer):
        raise ValueError(
            "With a backbone, only the scorer's novelty and alarm_rate count. Leave its other options as they are, "
            "and give the detector max_patches in place of max_points."
        )


def chooses_everything(scorer: OutlierScorer) -> bool:
    """Say whether a scorer has no option but its novelty and its alarm rate."""
    default = OutlierScorer()
    options = ("chooses_density", "method", "k", "max_points", "selection")
    return scorer.geometry != "cosine" and all(
        getattr(scorer, option) == getattr(default, option) for option in options
    )


def _check_input_key(input_key: InputKey, encoder: str | nn.Module) -> None:
    is_position = isinstance(input_key, int) and input_key >= 0
    if input_key is None or isinstance(input_key, str) or is_position:
        return
    if not isinstance(input_key, list) or not input_key or not all(isinstance(key, str) for key in input_key):
        raise ValueError(f"input_key must be a key, a position from 0, or a list of keys: {input_key!r}.")
    if not isinstance(encoder, nn.Module) or has_decoder(encoder):
        raise ValueError("A list as input_key needs a frozen module of your own, which takes those keywords.")
