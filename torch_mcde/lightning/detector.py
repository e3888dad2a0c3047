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
from torch_mcde.lightning.evaluation import EvaluatedModule
from torch_mcde.lightning.fitting import Fit
from torch_mcde.lightning.image_fitting import ImageFit
from torch_mcde.lightning.images import ImageFormat
from torch_mcde.lightning.inspection import Inspection
from torch_mcde.lightning.optimization import adam_with_cosine_decay, log_loss, step_loss, trainable_weights, zero_loss
from torch_mcde.lightning.options import check_backbone_options, check_options
from torch_mcde.lightning.precision import check_precision, full_precision, round_as_in_fit
from torch_mcde.lightning.queries import as_batch
from torch_mcde.lightning.scoring import Scores, Scoring
from torch_mcde.lightning.series import SeriesFit, SeriesFormat, SeriesScoring, check_series_options, has_series_data
from torch_mcde.lightning.unpacking import BatchFormat
from torch_mcde.outliers import OutlierScorer
from torch_mcde.outliers.row_keys import fingerprint
from torch_mcde.outliers.series.scorer import SeriesScorer
from torch_mcde.outliers.signals import FittedSignals, SignalName
from torch_mcde.state import NotFittedError, Stored, formats
from torch_mcde.tables.schema import TableSchema

_NOT_FITTED = "The detector is not fitted. Call Trainer.fit, or load a checkpoint."


class LatentAnomalyDetector(Stored, EvaluatedModule):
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
    _checksum: int | None  # the fingerprint of the fitted rows; None unless the density fits the encoder
    _precision = "32-true"  # the Trainer's, in the last fit
    _schema: TableSchema | None = None  # of the table that it was fitted on, by which data frames are read
    _is_for_series = False  # whether it has a `series_scorer`

    _derived = ("_fit",)
    _fit: Fit | ImageFit | None  # from the start of a fit's training, until another state is loaded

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
            if self.inspection is not None:
                self._check_fitted()
                return self.inspection.new_images(self._rows(x), self.alarm_rate)
            if self._is_for_series:
                return self.series_scoring().new_rows(x)
            return self._scoring().new_rows(self._encode(x))

    def fitted_scores(self) -> Scores:
        """Return the same as `score` for the training rows, each scored and ranked among the others."""
        if self.inspection is not None:
            self._check_fitted()
            return self.inspection.fitted_images(self.alarm_rate)
        scoring = self.series_scoring() if self._is_for_series else self._scoring()
        return scoring.fitted_rows()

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
        if self.inspection is not None:
            self._check_fitted()
            return self.inspection.threshold(self.alarm_rate)
        scoring = self.series_scoring() if self._is_for_series else self._scoring()
        return scoring.threshold()

    @property
    def is_fitted(self) -> bool:
        """Whether the detector has a density for its encoder as it is now. Until then, `score` raises."""
        return self._checksum is not None

    def train(self, mode: bool = True) -> Self:
        """Eval mode also readies a fitted detector for `torch.export`."""
        scores_rows = self.inspection is None and not self._is_for_series
        if not mode and self.is_fitted and scores_rows and not self.calibration.signals.is_meta:
            self._scoring().reference()
        return super().train(mode)

    def _check_fitted(self) -> None:
        if not self.is_fitted:
            raise NotFittedError(_NOT_FITTED)

    def _scoring(self) -> Scoring:
        self._check_fitted()
        return Scoring(self.scorer, self.calibration, self.hparams["signal"], self.alarm_rate)

    def series_scoring(self) -> SeriesScoring:
        """Return what scores readings over time. For the report."""
        self._check_fitted()
        assert self.series_scorer is not None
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
        self._use_series(has_series_data(self.trainer))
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

    def on_train_start(self) -> None:
        self._start_fit()

    def on_train_epoch_start(self) -> None:
        if self._fit is not None:
            self._fit.start_epoch()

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
        if self.inspection is not None:
            self._fit = ImageFit(self.trainer, self.hparams.get("input_key"))
            return self._fit
        if self._is_for_series:
            self._fit = SeriesFit(self.trainer, self.encoder, self._shape)
        else:
            input_key = self.hparams.get("input_key")
            self._fit = Fit(self.trainer, self.encoder, input_key, self._shape, self.hparams["holdout"])
        self._shape = self._fit.format.row_shape
        self._schema = self._fit.schema
        return self._fit

    def _use_series(self, is_for_series: bool) -> None:
        if is_for_series:
            check_series_options(dict(self.hparams), self.encoder, self.scorer)
        if is_for_series != (self.series_scorer is not None):
            self.series_scorer = SeriesScorer().to(self._idle.device) if is_for_series else None
        self._is_for_series = is_for_series

    def _build_named_autoencoder(self, shape: list[int] | None) -> None:
        if self._kind in AUTOENCODERS and shape is not None and not isinstance(self.encoder, Autoencoder):
            autoencoder = preparation.build_autoencoder(self._kind, shape, self.hparams["latent_dim"], like=self._idle)
            self.encoder = autoencoder.train(self.training)

    # The density, which is fitted anew wherever the moving weights are used

    def on_validation_start(self) -> None:
        if not averaging.validates_average(self.trainer):  # an average is swapped in only when the epoch starts
            self._refresh_density()

    def on_validation_epoch_start(self) -> None:
        super().on_validation_epoch_start()
        self._refresh_density()

    def on_validation_epoch_end(self) -> None:
        super().on_validation_epoch_end()
        self._disown_stale_density()

    def on_train_end(self) -> None:
        self._refresh_density()

    def on_fit_end(self) -> None:
        if self._fit is None and self.trainer.train_dataloader is not None:  # as when no step was left to take
            self._start_fit()
            self._refresh_density()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Pair the weights with their own density, at whatever step the checkpoint is taken."""
        is_training = self._fit is not None and not self.trainer.state.finished
        if is_training and isinstance(self.encoder, Autoencoder) and averaging.replaces_state(checkpoint):
            with averaging.weights_of(checkpoint, self.encoder):
                self._refresh_density()
                checkpoint["state_dict"] = averaging.with_density_of(checkpoint["state_dict"], self.state_dict())
            self._disown_stale_density()
        elif self._density_is_stale() or averaging.replaces_state(checkpoint):
            self._refresh_density()
            checkpoint["state_dict"] = self.state_dict()

    def _density_is_stale(self) -> bool:
        """Only a fit in this very process has the training rows. After `ddp_spawn`, the main one has none."""
        if self._fit is None or self._fit.trainer is not self.trainer or self.trainer.state.fn != "fit":
            return False
        return self._fit.density_is_stale(has_trained=self._checksum is None)

    def _refresh_density(self) -> None:
        if self._fit is None or not self._density_is_stale():
            return
        self._checksum = None  # until the fit has succeeded
        if isinstance(self._fit, ImageFit):
            self._checksum = self._fit.fit_patches(cast(Inspection, self.inspection), novelty=self.scorer.novelty)
        elif isinstance(self._fit, SeriesFit):
            self._checksum = self._fit.fit_series(cast(SeriesScorer, self.series_scorer), novelty=self.scorer.novelty)
        else:
            self._checksum = self._fit.fit_density(self.scorer, self.calibration)

    def _disown_stale_density(self) -> None:
        """Once an average has been swapped out again, its density must not score with the weights that are back."""
        if self._density_is_stale():
            self._checksum = None

    # Loading

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._trainer is not None and self._trainer.state.fn != "fit":
            averaging.keep_average(checkpoint)

    def set_extra_state(self, state: Tensor) -> None:
        """Refuse the state of another kind of encoder, and build a named one so that its weights can load."""
        own_kind = self._kind
        absent_in_version_1 = {"_precision": "32-true", "_schema": None, "_is_for_series": False}
        super().set_extra_state(formats.encode(absent_in_version_1 | formats.decode(state)))
        stored_kind = self._kind
        self._kind = own_kind
        if stored_kind != own_kind:
            raise ValueError(
                f"The stored encoder is {stored_kind}, but this detector's is {own_kind}. A module of your own must "
                "be passed again: LatentAnomalyDetector.load_from_checkpoint(path, encoder=module), or backbone=module."
            )
        self._build_named_autoencoder(self._shape)
        self._use_series(self._is_for_series)

    def __setstate__(self, state: dict[str, Any]) -> None:
        outdated = ("_weights", "_fitted_weight_sums", "_holdout", "_outputs")  # of a fit, in earlier pickles
        super().__setstate__({name: value for name, value in state.items() if name not in outdated} | {"_steps": {}})
        for name in ("inspection", "series_scorer"):
            if not hasattr(self, name):  # in released pickles
                setattr(self, name, None)
