"""The Lightning module that trains an encoder and scores rows by the density of their latents."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, Self, cast

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities import move_data_to_device
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from torch_mcde.encoders.autoencoders import AUTOENCODERS, Autoencoder, Denoising
from torch_mcde.encoders.encoding import Encoding, encode
from torch_mcde.encoders.pretrained import full_name
from torch_mcde.inputs import check_share
from torch_mcde.lightning import averaging, ownership, preparation
from torch_mcde.lightning.fitting import Fit, RowFit
from torch_mcde.lightning.image_fitting import ImageFit
from torch_mcde.lightning.images import ImageFormat
from torch_mcde.lightning.inspection import ImageScoring, Inspection
from torch_mcde.lightning.optimization import adam_with_cosine_decay, log_loss, step_loss, trainable_weights, zero_loss
from torch_mcde.lightning.options import check_backbone_options, check_options
from torch_mcde.lightning.precision import check_precision, full_precision, round_as_in_fit
from torch_mcde.lightning.queries import as_batch
from torch_mcde.lightning.refitting import RefittedModule
from torch_mcde.lightning.scoring import RowScoring, Scores, Scoring
from torch_mcde.lightning.series import SeriesFit, SeriesFormat, SeriesScoring, check_series_options, has_series_data
from torch_mcde.lightning.unpacking import BatchFormat
from torch_mcde.outliers import OutlierScorer
from torch_mcde.outliers.row_keys import fingerprint
from torch_mcde.outliers.series.scorer import SeriesScorer
from torch_mcde.outliers.signals import FittedSignals, SignalName
from torch_mcde.state import NotFittedError, Stored, formats
from torch_mcde.tables.schema import TableSchema

_NOT_FITTED = "The detector is not fitted. Call Trainer.fit, or load a checkpoint."


class LatentAnomalyDetector(Stored, RefittedModule):
    """Train an autoencoder, fit a density on its latents, and score rows. Higher is more anomalous.

    The combined score is `(2 d + e) / 3`. There `d` is the scorer's score of a row's latents and `e` is the root
    of its mean squared reconstruction error, each standardised by the held-out rows. For images of 32 pixels a side
    or more, the largest error in any 5 x 5 square is standardised too, and is the score where it is higher.

    A batch is a tensor of rows, a tuple (rows, labels, ...) or a mapping. Labels (1 = anomaly) only serve the metrics.

    With a `backbone` nothing trains. The chain runs on the embeddings of the images' patches, an image's score is the
    mean of its highest 1% of them, and each image gets a map. Batches are then `(N, C, H, W)` images of any size.

    Fitted on a `SeriesDataModule`, it scores readings over time as a `SeriesScorer` does. An autoencoder then trains
    on their windows, and the chain runs on its latents.

    Args:
        encoder: The name of a built-in autoencoder, which takes its shape from the data; "none", for rows
            that need no encoding; an `Autoencoder`; or any other module, which is used frozen.
        latent_dim: The number of latents of a built-in autoencoder, if a row has that many values.
        scorer: Scores the latents. The default takes the training rows to be normal (`novelty=True`).
        signal: What the score is made of. Without a decoder there is only the density.
        alarm_rate: The share of normal rows to flag. The default is the scorer's.
        holdout: The share of the training rows, up to 2,000 of them, that the autoencoder never trains
            on. They set the threshold.
        nll_weight: The weight of the latents' negative log-likelihood in the training loss.
        learning_rate: Adam's first learning rate, which falls to zero along a cosine.
        input_key: The key or position of the rows in a batch, where that is not obvious. A list of keys gives a
            frozen module several inputs, by keyword.
        backbone: Takes the encoder's place, for images. It is the name or folder of a Hugging Face vision transformer
            or ResNet, which takes uint8 or pixels from 0 to 1; or a module that returns a feature map `(N, D, h, w)`,
            or a list or a mapping of them. Of the scorer, only `novelty` and `alarm_rate` then count.
        resolution: With a backbone, each image is scaled to as many pixels as a square with this side has, and
            keeps its aspect ratio. The default is 336, but a module of your own gets the images at their own size.
        max_patches: With a backbone, the most patches to store. `"auto"` takes one in 40, but from 1,000 to 5,000.
            None stores them all.

    Examples:
        >>> from lightning.pytorch import Trainer
        >>> from torch.utils.data import DataLoader
        >>> normal = torch.randn(200, 2) @ torch.randn(2, 20)
        >>> detector = LatentAnomalyDetector("mlp", latent_dim=4, alarm_rate=0.05)
        >>> trainer = Trainer(max_epochs=5, accelerator="cpu", enable_progress_bar=False, enable_model_summary=False)
        >>> trainer.fit(detector, DataLoader(normal, batch_size=64))
        >>> detector.score(torch.stack([torch.zeros(20), torch.full((20,), 9.0)]))["anomaly"]
        tensor([False,  True])
    """

    # Checkpoints hold these by their names.
    _saved = ("_kind", "_shape", "_checksum", "_precision", "_schema", "_is_for_series")
    _kind: str  # the encoder's name, or the name of its class
    _shape: list[int] | None  # of one row, from the first fit on
    _precision = "32-true"  # the Trainer's, in the last fit
    _schema: TableSchema | None = None  # of the table that it was fitted on, by which data frames are read

    _derived = ("_fit",)

    # Passes over the hook of `Stored`: unlike a density, an encoder may run in half precision.
    _apply = LightningModule._apply  # noqa: SLF001

    def __init__(
        self,
        encoder: Literal["mlp", "conv", "vae", "none"] | nn.Module = "mlp",
        *,
        latent_dim: int = 32,
        scorer: OutlierScorer | None = None,
        signal: SignalName = "combined",
        alarm_rate: float | None = None,
        holdout: float = 0.25,
        nll_weight: float = 0.0,
        learning_rate: float = 3e-3,
        input_key: str | int | list[str] | None = None,
        backbone: str | nn.Module | Path | None = None,  # a config would take a module for a path that came first
        resolution: int | None = None,
        max_patches: int | Literal["auto"] | None = "auto",
    ) -> None:
        super().__init__()
        check_backbone_options(backbone, encoder=encoder, scorer=scorer, resolution=resolution, max_patches=max_patches)
        check_options(
            encoder if backbone is None else "none",
            latent_dim=latent_dim,
            signal=signal,
            alarm_rate=alarm_rate,
            holdout=holdout,
            nll_weight=nll_weight,
            input_key=input_key,
        )
        if isinstance(backbone, nn.Module):
            self.save_hyperparameters(ignore=["scorer", "encoder", "backbone"])
            self._kind = f"{type(backbone).__name__} as a backbone"
            self.encoder = backbone
        elif backbone is not None:
            backbone = full_name(backbone)  # a checkpoint holds only plain values
            self.save_hyperparameters(ignore=["scorer"])
            self._kind = "a pretrained backbone"
            self.encoder = nn.Identity()
        elif isinstance(encoder, nn.Module):
            self.save_hyperparameters(ignore=["scorer", "encoder"])
            self._kind = type(encoder).__name__
            self.encoder = encoder
        else:
            self.save_hyperparameters(ignore=["scorer"])
            self._kind = str(encoder)
            self.encoder = nn.Identity()  # a named autoencoder replaces it once the rows' shape is known

        self.scorer = OutlierScorer(novelty=True).requires_grad_(False) if scorer is None else scorer
        self.calibration = FittedSignals()
        self.inspection = None if backbone is None else Inspection(backbone, resolution, max_patches)
        self.series_scorer: SeriesScorer | None = None  # it takes the place of the scorer and the calibration
        # Lightning takes no step and saves no checkpoint, and DDP refuses, unless something is trainable.
        self._idle = nn.Parameter(torch.zeros(()))
        self._shape = None
        self._checksum = None
        self._steps = {}

    # Scores

    def forward(self, x: Tensor) -> Tensor:
        """Return the `(N,)` scores of `(N, ...)` new rows."""
        return self.score(x)["score"]

    def encode(self, x: Tensor) -> Tensor:
        """Return the `(N, L)` latents of `(N, ...)` rows or, with a backbone, the `(N, h, w, D)` patch embeddings."""
        if self.inspection is not None:
            return torch.stack([self.inspection.patches(image) for image in self._rows(x)])
        if self.series_scorer is not None:
            raise ValueError("Readings over time have no latents of their own: only their windows are encoded.")
        return self._encode(x)["latent"]

    @torch.no_grad()
    def score(self, x: Tensor) -> Scores:
        """Score new rows against the held-out ones.

        Args:
            x: `(N, ...)` rows, as the training step gets them: no batch hook runs here. After a fit on a
                `TableDataModule`, also a data frame, whose columns are matched by name. After a fit on a
                `SeriesDataModule`, a data frame of readings.

        Returns:
            A dict of `(N,)` tensors: `score`, `p_value`, `anomaly`, `density` and, with a decoder,
                `reconstruction`, the mean squared error. With a backbone, `map` is a list with the `(h, w)` scores
                of each image's patches, which cover the whole image.
        """
        with full_precision(self.device):
            return self._scoring().new_rows(x)

    def fitted_scores(self) -> Scores:
        """Return the same as `score` for the training rows, each scored and ranked among the others."""
        return self._scoring().fitted_rows()

    def was_fitted_on(self, keys: Tensor) -> bool:
        """Say whether the rows with these `row_keys` are exactly the training rows, in their order.

        In `score` each of those would vouch for itself, so the Trainer's calls and the command take
        `fitted_scores` for them.
        """
        return fingerprint(keys) == self._checksum

    def _own_scores(self, keys: Tensor) -> Scores | None:
        return self.fitted_scores() if self.was_fitted_on(keys) else None

    @property
    def alarm_rate(self) -> float:
        """The share of normal rows to flag. It can be changed after the fit."""
        return self.hparams["alarm_rate"] or self.scorer.alarm_rate

    @alarm_rate.setter
    def alarm_rate(self, value: float) -> None:
        self.hparams["alarm_rate"] = check_share("alarm_rate", value)

    @property
    def threshold(self) -> float:
        """The score above which a new row is anomalous."""
        return self._scoring().threshold()

    @property
    def is_fitted(self) -> bool:
        """Whether the detector has a density for its encoder as it is now. Until then, `score` raises."""
        return self._checksum is not None

    def train(self, mode: bool = True) -> Self:
        """Eval mode also readies a fitted detector for `torch.export`."""
        if not mode and self.is_fitted:
            scoring = self._scoring()
            if isinstance(scoring, RowScoring) and not self.calibration.signals.is_meta:
                scoring.reference()
        return super().train(mode)

    def _check_fitted(self) -> None:
        if not self.is_fitted:
            raise NotFittedError(_NOT_FITTED)

    def _scoring(self) -> Scoring:
        self._check_fitted()
        if self.inspection is not None:
            return ImageScoring(self._rows, self.inspection, self.alarm_rate)
        if self.series_scorer is not None:
            return self.series_scoring()
        return RowScoring(self._encode, self.scorer, self.calibration, self.hparams["signal"], self.alarm_rate)

    def series_scoring(self) -> SeriesScoring:
        """Return what scores readings over time. For the report."""
        self._check_fitted()
        if self.series_scorer is None:
            raise ValueError("The detector was not fitted on readings over time. Fit it on a SeriesDataModule.")
        return SeriesScoring(self.series_scorer, self.encoder, self.device, self.alarm_rate)

    def _encode(self, x: Any) -> Encoding:
        return encode(self.encoder, move_data_to_device(self._rows(x), self.device))

    def _rows(self, x: Any) -> Any:
        return round_as_in_fit(self._format().rows(as_batch(x, self._schema)), self._precision)

    @property
    def row_shape(self) -> list[int]:
        """The shape of one row, as the fit found it."""
        return self._format().row_shape

    def _format(self) -> BatchFormat:
        if self.inspection is not None:
            return ImageFormat(self.hparams.get("input_key"), row_shape=[])
        if self._shape is None:
            raise NotFittedError(_NOT_FITTED)
        kind = SeriesFormat if self._is_for_series else BatchFormat
        return kind(self.hparams.get("input_key"), self._shape)

    # Training

    def parameters(self, recurse: bool = True) -> Iterator[nn.Parameter]:
        """Yield what the Trainer may clear or average: neither the density, which changes size, nor a frozen module."""
        return ownership.trained(self.encoder, self.named_parameters(recurse=recurse))

    def buffers(self, recurse: bool = True) -> Iterator[Tensor]:
        """Yield the buffers that go with `parameters`."""
        return ownership.trained(self.encoder, self.named_buffers(recurse=recurse))

    def setup(self, stage: str) -> None:
        """Before its first fit, size and scale a built-in autoencoder by the training rows."""
        if stage != "fit":
            return
        self._fit = None
        is_for_series = has_series_data(self.trainer)
        if is_for_series:
            check_series_options(dict(self.hparams), self.encoder, self.scorer)
        self._is_for_series = is_for_series
        is_named = self._kind in AUTOENCODERS
        trains = is_named or bool(trainable_weights(self.encoder))
        check_precision(self.trainer, trains=trains)
        if self._shape is None and trains and (is_named or isinstance(self.encoder, Denoising)):
            rows = preparation.early_rows(self.trainer, self.hparams.get("input_key"))
            self._build_named_autoencoder(rows.format.row_shape)
            holdout = 0 if self._is_for_series else self.hparams["holdout"]
            preparation.fit_scaling(self.trainer, cast(Denoising, self.encoder), rows, holdout)
            self._shape = rows.format.row_shape
            averaging.restart_averages(self.trainer)
        ownership.hide_from_ddp(self, self.encoder)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        weights = [self._idle, *trainable_weights(self.encoder)]
        return adam_with_cosine_decay(weights, self.hparams["learning_rate"], self.trainer.estimated_stepping_batches)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        fit = self._fit or self._start_fit()
        idle_loss = zero_loss([self._idle])
        if (
            isinstance(fit, ImageFit)
            or not isinstance(self.encoder, Autoencoder)
            or not trainable_weights(self.encoder)
        ):
            self.trainer.should_stop = True
            return idle_loss

        self._checksum = None  # from here on, the density is of other weights
        x = fit.holdout.remove(cast(Tensor, fit.format.rows(batch)))
        loss = step_loss(self.encoder, x, self.hparams["nll_weight"])
        log_loss(self, loss, rows=len(x))
        return loss + idle_loss

    def _start_fit(self) -> Fit | ImageFit:
        self._precision = str(self.trainer.precision)
        fit = self._new_fit()
        if isinstance(fit, Fit):
            self._shape = fit.format.row_shape
            self._schema = fit.schema
        self._fit = fit
        return fit

    def _new_fit(self) -> Fit | ImageFit:
        input_key = self.hparams.get("input_key")
        novelty = self.scorer.novelty
        if self.inspection is not None:
            return ImageFit(self.trainer, self.inspection, input_key=input_key, novelty=novelty)
        if self.series_scorer is not None:
            return SeriesFit(self.trainer, self.encoder, self.series_scorer, row_shape=self._shape, novelty=novelty)
        return RowFit(
            self.trainer,
            self.encoder,
            self.scorer,
            self.calibration,
            input_key=input_key,
            row_shape=self._shape,
            holdout_share=self.hparams["holdout"],
        )

    @property
    def _is_for_series(self) -> bool:
        """Whether there is a `series_scorer`. Setting it, as a fit and a loaded state do, makes or drops that."""
        return self.series_scorer is not None

    @_is_for_series.setter
    def _is_for_series(self, value: bool) -> None:
        if value != self._is_for_series:
            self.series_scorer = SeriesScorer().to(self._idle.device) if value else None

    def _build_named_autoencoder(self, shape: list[int] | None) -> None:
        if self._kind in AUTOENCODERS and shape is not None and not isinstance(self.encoder, Autoencoder):
            autoencoder = preparation.build_autoencoder(self._kind, shape, self.hparams["latent_dim"], like=self._idle)
            self.encoder = autoencoder.train(self.training)

    # Loading

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._trainer is not None and self._trainer.state.fn != "fit":
            averaging.keep_average(checkpoint)

    def set_extra_state(self, state: Tensor) -> None:
        """Refuse the state of another kind of encoder, and build a named one so that its weights can load."""
        absent_in_version_1 = {"_precision": "32-true", "_schema": None, "_is_for_series": False}
        values = absent_in_version_1 | formats.decode(state)
        stored_kind = values["_kind"]
        if stored_kind != self._kind:
            raise ValueError(
                f"The stored encoder is {stored_kind}, but this detector's is {self._kind}. A module of your own must "
                "be passed again: LatentAnomalyDetector.load_from_checkpoint(path, encoder=module), or backbone=module."
            )
        if values["_is_for_series"]:
            check_series_options(dict(self.hparams), self.encoder, self.scorer)
        super().set_extra_state(formats.encode(values))
        self._build_named_autoencoder(self._shape)

    def __setstate__(self, state: dict[str, Any]) -> None:
        outdated = ("_weights", "_fitted_weight_sums", "_holdout", "_outputs")  # of a fit, in earlier pickles
        super().__setstate__({name: value for name, value in state.items() if name not in outdated} | {"_steps": {}})
        for name in ("inspection", "series_scorer"):
            if not hasattr(self, name):  # in released pickles
                setattr(self, name, None)
