"""The Lightning module that trains an encoder and scores rows by the density of their latents."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, Self, cast

import torch
from lightning.pytorch import LightningDataModule, LightningModule
from lightning.pytorch.utilities import rank_zero_warn
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torch_mcde.encoders.autoencoders import AUTOENCODERS, Autoencoder, Denoising
from torch_mcde.encoders.pretrained import full_name
from torch_mcde.inputs import check_share, without_gradients
from torch_mcde.inputs.torch_compat import ignore_in_ddp
from torch_mcde.lightning import averaging, evaluation, training
from torch_mcde.lightning.data.base import preparation_in
from torch_mcde.lightning.evaluation import Predictions
from torch_mcde.lightning.fitting import Fit
from torch_mcde.lightning.options import check_backbone_options, check_options
from torch_mcde.lightning.pipelines import PIPELINES, Layout, Outcome, Pipeline
from torch_mcde.lightning.pipelines.base import NOT_FITTED
from torch_mcde.lightning.precision import check_precision, full_precision
from torch_mcde.outliers import OutlierScorer, Scores
from torch_mcde.outliers.base import Ranking
from torch_mcde.outliers.row_keys import fingerprint
from torch_mcde.outliers.signals import FittedSignals, SignalName
from torch_mcde.state import NotFittedError, Stored, formats
from torch_mcde.state.archive import refuse_damaged
from torch_mcde.tables.schema import TableSchema

CLASS_NAME = "detector_class"  # a key of checkpoints, by which the command notices that of a subclass

# The submodules that are fitted, not trained.
_FITTED_PARTS = ("scorer", "calibration", *(kind.part for kind in PIPELINES.values() if kind.part is not None))


class LatentAnomalyDetector(Stored, LightningModule):
    """Train an autoencoder, fit a density on its latents, and score rows. Higher is more anomalous.

    The combined score is `(2 d + e) / 3`. There `d` is the scorer's score of a row's latents and `e` is the root
    of its mean squared reconstruction error, each standardised by the held-out rows. For images of 32 pixels a side
    or more, the largest error in any 5 x 5 square is standardised too, and is the score where it is higher.

    A batch is a tensor of rows, a tuple (rows, labels, ...) or a mapping. Labels (1 = anomaly) only serve the metrics.
    Its other entries with one value for each row, such as ids, are copied into the predictions.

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
        alarm_rate: The share of normal rows to flag. It sets the scorer's, which is the default.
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
    _saved = (
        *("_encoder_name", "_pipeline_name", "_checksum"),
        *("_shape", "_schema", "_precision", "_row_dtype", "preparation"),
    )
    preparation: dict[str, Any] | None  # how the fit's data module prepared its files; None before format version 3
    _encoder_name: str  # the encoder's name, or the name of its class
    _pipeline_name: str  # the kind of input
    _shape: list[int] | None  # this and the next two make a `Layout`
    _schema: TableSchema | None
    _precision: str
    _row_dtype: str | None  # of the first fit's rows
    _checksum: int | None  # the fingerprint of the fitted rows; None unless the density fits the encoder

    _derived = ("_fit",)
    _fit: Fit | None  # from the start of a fit's training, until another state is loaded
    _steps: dict[int, list[Predictions]]  # the results of a validation or test epoch so far, by the loader's number

    _keeps_float32 = False  # unlike a density, an encoder may run in half precision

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
            self._encoder_name = f"{type(backbone).__name__} as a backbone"
            self.encoder = backbone
        elif backbone is not None:
            backbone = full_name(backbone)  # a checkpoint holds only plain values
            self.save_hyperparameters(ignore=["scorer"])
            self._encoder_name = "a pretrained backbone"
            self.encoder = nn.Identity()
        elif isinstance(encoder, nn.Module):
            self.save_hyperparameters(ignore=["scorer", "encoder"])
            self._encoder_name = type(encoder).__name__
            self.encoder = encoder
        else:
            self.save_hyperparameters(ignore=["scorer"])
            self._encoder_name = str(encoder)
            self.encoder = nn.Identity()  # a named autoencoder replaces it once the rows' shape is known

        self.scorer = OutlierScorer(novelty=True).requires_grad_(False) if scorer is None else scorer
        self.register_load_state_dict_post_hook(_keep_given_alarm_rate)
        self.calibration = FittedSignals()
        # Lightning takes no step and saves no checkpoint, and DDP refuses, unless something is trainable.
        self._idle = nn.Parameter(torch.zeros(()))
        self._shape = None
        self._schema = None
        self._precision = "32-true"
        self._row_dtype = None
        self._checksum = None
        self.preparation = {}
        self._steps = {}
        self._pipeline_name = "rows"
        self._choose_pipeline(data=None)

    # Scores

    def forward(self, x: Tensor) -> Tensor:
        """Return the `(N,)` scores of `(N, ...)` new rows."""
        return self.score(x)["score"]

    def encode(self, x: Tensor) -> Tensor:
        """Return the `(N, L)` latents of `(N, ...)` rows or, with a backbone, the `(N, h, w, D)` patch embeddings."""
        return self._pipeline().encode(x)

    @without_gradients
    def score(self, x: Tensor) -> Scores:
        """Return the score, the p-value and the flag of new rows.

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
            return self._result(self._fitted_pipeline().rank(x))

    def fitted_scores(self) -> Scores:
        """Return the same as `score` for the training rows, each left out of its own score."""
        return self._result(self._fitted_pipeline().rank_fitted())

    @torch.no_grad()
    def calibrate(self, x: Tensor | DataLoader) -> Self:
        """Take the p-values and the threshold from other rows, until the next fit. The scores stay as they are.

        Args:
            x: Normal rows that the fit has not seen: what `score` takes, or a `DataLoader` of them.

        Returns:
            The detector.
        """
        pipeline = self._fitted_pipeline()
        batches = map(pipeline.batch_format().rows, x) if isinstance(x, DataLoader) else [x]
        with full_precision(self.device):
            signals = [pipeline.signals(batch) for batch in batches]
            if not signals:
                raise ValueError("The loader has no calibration rows.")
            pipeline.calibrate(torch.cat(signals))
        pipeline.calibration()  # for torch.export
        return self

    @property
    def alarm_rate(self) -> float:
        """The share of normal rows to flag, which is the scorer's. It can be changed after the fit."""
        return self.scorer.alarm_rate

    @alarm_rate.setter
    def alarm_rate(self, value: float) -> None:
        self.hparams["alarm_rate"] = check_share("alarm_rate", value)
        self._apply_alarm_rate()

    @property
    def threshold(self) -> float:
        """The score above which a new row is anomalous."""
        return float(self._fitted_pipeline().calibration().threshold(self.alarm_rate))

    @property
    def is_fitted(self) -> bool:
        """Whether the detector has a density for its encoder as it is now. Until then, `score` raises."""
        return self._checksum is not None

    def train(self, mode: bool = True) -> Self:
        """Eval mode also readies a fitted detector for `torch.export`."""
        super().train(mode)
        if not mode and self.is_fitted and self.can_export and not self.scorer.row_scores.is_meta:
            with contextlib.suppress(RuntimeError, ValueError):  # a part that is out of date says so when it is used
                self._pipeline().calibration()
        return self

    def _result(self, ranking: Ranking) -> Scores:
        result = ranking.result(self.alarm_rate)
        if "density" not in result:
            result["density"] = ranking.scores.clone()
        return result

    def __setattr__(self, name: str, value: Any) -> None:
        """A scorer takes the detector's `alarm_rate` argument, even one that is assigned later."""
        super().__setattr__(name, value)
        if name == "scorer":
            self._apply_alarm_rate()

    def _apply_alarm_rate(self) -> None:
        if self.hparams["alarm_rate"] is not None:
            self.scorer.alarm_rate = self.hparams["alarm_rate"]

    # For the command and the report

    @torch.no_grad()
    def score_all(self, x: Any) -> Outcome:
        """Score a whole input, which may be the training data, and add what a report needs."""
        if type(self).score is not LatentAnomalyDetector.score:
            rank_zero_warn(f"The report does not go through {type(self).__name__}.score. For that, use predict.")
        with full_precision(self.device):
            return self._fitted_pipeline().score_all(x)

    def was_fitted_on(self, keys: Tensor) -> bool:
        """Say whether the rows with these `row_keys` are exactly the training rows, in their order.

        In `score` each of those would vouch for itself, so the Trainer's calls and the command take
        `fitted_scores` for them.
        """
        return fingerprint(keys) == self._checksum

    @property
    def row_shape(self) -> list[int]:
        """The shape of one row, as the fit found it."""
        return self._pipeline().batch_format().row_shape

    @property
    def row_dtype(self) -> torch.dtype:
        """The dtype in which to pass rows: float32, unless a module of the user's was fitted on integers."""
        dtype = getattr(torch, self._row_dtype or "float32")
        return torch.float32 if dtype.is_floating_point or not self.has_own_encoder else dtype

    @property
    def input_schema(self) -> Any:
        """How the training data's columns were read, if they came from a table."""
        return self._pipeline().input_schema

    @property
    def has_own_encoder(self) -> bool:
        """Whether the encoder or the backbone was given as a module, which a checkpoint cannot build."""
        return "encoder" not in self.hparams

    @property
    def pipeline_name(self) -> str:
        """The kind of input: `"rows"`, `"patches"` or `"series"`."""
        return self._pipeline_name

    @property
    def has_backbone(self) -> bool:
        """Whether it scores images by their patches."""
        return self._encoder_name.endswith(" backbone")

    @property
    def can_export(self) -> bool:
        """Whether `torch.export` can trace `score`."""
        return PIPELINES[self._pipeline_name].can_export

    # The kind of input

    def _pipeline(self) -> Pipeline:
        return PIPELINES[self._pipeline_name](self, self._layout())

    def _fitted_pipeline(self) -> Pipeline:
        if not self.is_fitted:
            raise NotFittedError(NOT_FITTED)
        return self._pipeline()

    def _layout(self) -> Layout:
        return Layout(self._shape, self._schema, self._precision)

    def _choose_pipeline(self, data: LightningDataModule | None) -> None:
        self._switch_pipeline(next(name for name, kind in PIPELINES.items() if kind.serves(self, data)))

    def _switch_pipeline(self, name: str) -> None:
        """Put that pipeline's own submodule in the place of the present one's."""
        if name == self._pipeline_name:
            return
        old, new = self._pipeline(), PIPELINES[name](self, self._layout())
        if new.part is not None:
            setattr(self, new.part, new.new_part().to(self._idle.device))
        if old.part is not None:
            delattr(self, old.part)
        self._pipeline_name = name
        self._checksum = None

    # Training

    def parameters(self, recurse: bool = True) -> Iterator[nn.Parameter]:
        """Yield what the Trainer may clear or average: neither the density, which changes size, nor a frozen module."""
        return (weight for name, weight in self.named_parameters(recurse=recurse) if self._is_trained(name))

    def buffers(self, recurse: bool = True) -> Iterator[Tensor]:
        """Yield the buffers that go with `parameters`."""
        return (buffer for name, buffer in self.named_buffers(recurse=recurse) if self._is_trained(name))

    def _is_trained(self, tensor_name: str) -> bool:
        part = tensor_name.partition(".")[0]
        if part == "encoder":
            return self._pipeline().autoencoder is not None
        return part not in _FITTED_PARTS

    def _trainable_weights(self) -> list[nn.Parameter]:
        return training.trainable_weights(self._pipeline().autoencoder)

    def setup(self, stage: str) -> None:
        """Before its first fit, size and scale a built-in autoencoder by the training rows."""
        if stage != "fit":
            return
        self._fit = None
        self._choose_pipeline(self.trainer.datamodule)  # type: ignore[attr-defined]
        is_named = self._encoder_name in AUTOENCODERS
        trains = is_named or bool(self._trainable_weights())
        check_precision(self.trainer, trains=trains)
        if self._shape is None and trains and (is_named or isinstance(self.encoder, Denoising)):
            rows = training.early_rows(self.trainer, self.hparams.get("input_key"))
            self._build_named_autoencoder(rows.format.row_shape)
            training.fit_scaling(self.trainer, cast(Denoising, self.encoder), rows, self._pipeline().holdout_share)
            self._shape = rows.format.row_shape
            averaging.restart_averages(self.trainer)
        tensors = [*self.named_parameters(remove_duplicate=False), *self.named_buffers(remove_duplicate=False)]
        fitted_or_frozen = [name for name, _ in tensors if not self._is_trained(name)]
        ignore_in_ddp(self, fitted_or_frozen)  # DDP would wait for their gradients

    def _build_named_autoencoder(self, shape: list[int] | None) -> None:
        if self._encoder_name in AUTOENCODERS and shape is not None and not isinstance(self.encoder, Autoencoder):
            autoencoder = training.build_autoencoder(
                self._encoder_name, shape, self.hparams["latent_dim"], like=self._idle
            )
            self.encoder = autoencoder.train(self.training)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        weights = [self._idle, *self._trainable_weights()]
        steps = self.trainer.estimated_stepping_batches
        return training.adam_with_cosine_decay(weights, self.hparams["learning_rate"], steps)

    def on_fit_start(self) -> None:
        """LightningCLI makes the optimiser of `--optimizer` before `setup` has built a named autoencoder."""
        for optimizer in self.trainer.optimizers:
            weights = [weight for group in optimizer.param_groups for weight in group["params"]]
            if len(weights) == 1 and weights[0] is self._idle:
                training.adopt_weights(optimizer, self._trainable_weights())

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        fit = self._fit or self._start_fit()
        idle_loss = training.zero_loss([self._idle])
        if not self._trainable_weights():
            self.trainer.should_stop = True
            return idle_loss

        self._checksum = None  # from here on, the density is of other weights
        x = fit.holdout.remove(cast(Tensor, fit.format.rows(batch)))
        loss = training.step_loss(cast(Autoencoder, self.encoder), x, self.hparams["nll_weight"])
        training.log_loss(self, loss, rows=len(x))
        return loss + idle_loss

    # The density is fitted anew wherever the encoder's moving weights are used

    def on_train_start(self) -> None:
        self._start_fit()

    def on_train_epoch_start(self) -> None:
        if self._fit is not None:
            self._fit.start_epoch()

    def on_validation_start(self) -> None:
        if not averaging.validates_average(self.trainer):  # an average is swapped in only when the epoch starts
            self._refresh_density()

    def on_train_end(self) -> None:
        self._refresh_density()

    def on_fit_end(self) -> None:
        if self._fit is None and self.trainer.train_dataloader is not None:  # as when no step was left to take
            self._start_fit()
            self._refresh_density()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Pair the weights with their own density, at whatever step the checkpoint is taken."""
        checkpoint[CLASS_NAME] = type(self).__name__
        if self.hparams["alarm_rate"] is not None:  # the scorer's may have been changed since
            checkpoint["hyper_parameters"]["alarm_rate"] = self.alarm_rate
        is_training = self._fit is not None and not self.trainer.state.finished
        if is_training and self._pipeline().autoencoder is not None and averaging.replaces_state(checkpoint):
            with averaging.weights_of(checkpoint, self.encoder):
                self._refresh_density()
                averaged = checkpoint["state_dict"]
                checkpoint["state_dict"] = averaging.with_density_of(averaged, self.state_dict(), _FITTED_PARTS)
            self._disown_stale_density()
        elif self._density_is_stale() or averaging.replaces_state(checkpoint):
            self._refresh_density()
            checkpoint["state_dict"] = self.state_dict()

    def _start_fit(self) -> Fit:
        self._precision = str(self.trainer.precision)
        fit = self._pipeline().start_fit(self.trainer)
        self._shape = fit.format.row_shape
        self._row_dtype = fit.format.dtype or self._row_dtype
        self._schema = fit.schema
        self.preparation = preparation_in(self.trainer)
        self._fit = fit
        return fit

    def _density_is_stale(self) -> bool:
        """Only a fit in this very process has the training rows. After `ddp_spawn`, the main one has none."""
        if self._fit is None or self._fit.trainer is not self.trainer or self.trainer.state.fn != "fit":
            return False
        return self._fit.density_is_stale(has_trained=self._checksum is None)

    def _refresh_density(self) -> None:
        if self._fit is None or not self._density_is_stale():
            return
        self._checksum = None  # until the fit has succeeded
        self._checksum = self._fit.fit_density()

    def _disown_stale_density(self) -> None:
        """Once an average has been swapped out again, its density must not score with the weights that are back."""
        if self._density_is_stale():
            self._checksum = None

    # Validation, test and prediction

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Predictions:
        return evaluation.predict_batch(self.score, self._pipeline().batch_format(), batch)

    def on_predict_epoch_end(self) -> None:
        evaluation.join_predictions(self.trainer, self._own_scores)

    def on_validation_epoch_start(self) -> None:
        self._steps = {}  # an interrupted epoch leaves some
        self._refresh_density()

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        if not self.trainer.sanity_checking:
            self._steps.setdefault(dataloader_idx, []).append(self.predict_step(batch, batch_idx))

    def on_validation_epoch_end(self) -> None:
        evaluation.log_epoch(self, "val", self._steps, self._own_scores)
        self._disown_stale_density()

    def on_test_epoch_start(self) -> None:
        self._steps = {}

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._steps.setdefault(dataloader_idx, []).append(self.predict_step(batch, batch_idx))

    def on_test_epoch_end(self) -> None:
        evaluation.log_epoch(self, "test", self._steps, self._own_scores)

    def _own_scores(self, keys: Tensor) -> Scores | None:
        return self.fitted_scores() if self.was_fitted_on(keys) else None

    # Loading

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:
        """Load as Lightning does, but raise a `ValueError` for a local file that differs from its checksums."""
        if isinstance(checkpoint_path, str | Path) and Path(checkpoint_path).is_file():
            refuse_damaged(checkpoint_path)
        return super().load_from_checkpoint(checkpoint_path, *args, **kwargs)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._trainer is None:
            return
        if self._trainer.state.fn != "fit":
            averaging.keep_average(checkpoint)
            return
        saved_rate = checkpoint.get("hyper_parameters", {}).get("learning_rate")
        if checkpoint.get("optimizer_states") and saved_rate not in (None, self.hparams["learning_rate"]):
            rank_zero_warn(
                f"learning_rate={self.hparams['learning_rate']:g} is ignored: a resumed fit goes on with the optimiser "
                f"of its checkpoint, which began at {saved_rate:g}. To train on at another rate, start a new fit from "
                "LatentAnomalyDetector.load_from_checkpoint(path, learning_rate=...)."
            )
            self.hparams["learning_rate"] = saved_rate  # later checkpoints say what was used

    def set_extra_state(self, state: Tensor) -> None:
        """Refuse the state of another kind of encoder, and build the submodules whose tensors are about to load."""
        values = formats.decode(state)
        if values["_encoder_name"] != self._encoder_name:
            raise ValueError(
                f"The stored encoder is {values['_encoder_name']}, but this detector's is {self._encoder_name}. A "
                "module of your own must be passed again: LatentAnomalyDetector.load_from_checkpoint(path, "
                "encoder=module), or backbone=module."
            )
        self._switch_pipeline(values["_pipeline_name"])
        super().set_extra_state(state)
        self._build_named_autoencoder(self._shape)

    def __setstate__(self, state: dict[str, Any]) -> None:
        outdated = ("_weights", "_fitted_weight_sums", "_holdout", "_outputs")  # of a fit, in earlier pickles
        super().__setstate__({name: value for name, value in state.items() if name not in outdated} | {"_steps": {}})
        if state.get("format_version", 1) < 3:  # there, the detector's own alarm rate hid the scorer's
            self._apply_alarm_rate()
            self.register_load_state_dict_post_hook(_keep_given_alarm_rate)


def _keep_given_alarm_rate(detector: LatentAnomalyDetector, incompatible_keys: object) -> None:
    """A detector's own `alarm_rate` argument outranks the rate of a scorer that it loads."""
    if detector.hparams["alarm_rate"] is not None:
        detector.alarm_rate = detector.hparams["alarm_rate"]
