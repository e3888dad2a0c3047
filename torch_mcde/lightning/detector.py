"""The Lightning module that trains an encoder and scores rows by the density of their latents."""

import math
from typing import Any, Literal

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from torch_mcde.encoders.autoencoders import AUTOENCODERS, Autoencoder, Denoising
from torch_mcde.encoders.encoding import Encoding, encode
from torch_mcde.encoders.loss import training_loss
from torch_mcde.inputs import MIN_ROWS, check_share
from torch_mcde.lightning.batches import labels_of, rows_of, to_cpu
from torch_mcde.lightning.distributed import broadcast_buffers
from torch_mcde.lightning.evaluation import Predictions, epoch_metrics, join_steps
from torch_mcde.lightning.fitting import encode_training_rows, fit_scorer, weight_sums
from torch_mcde.lightning.holdout import Holdout
from torch_mcde.lightning.optimization import adam_with_cosine_decay, zero_loss
from torch_mcde.lightning.options import check_options, has_decoder
from torch_mcde.lightning.scoring import Scores, Scoring
from torch_mcde.lightning.training_rows import TrainingRows
from torch_mcde.outliers import OutlierScorer
from torch_mcde.outliers.row_keys import fingerprint, row_keys
from torch_mcde.outliers.signals import FittedSignals, SignalName, stack_signals
from torch_mcde.state import NotFittedError, Stored

_NOT_FITTED = "The detector is not fitted. Call Trainer.fit, or load a checkpoint."


class LatentAnomalyDetector(Stored, LightningModule):
    """Train an autoencoder, fit a density on its latents, and score rows. Higher is more anomalous.

    The combined score is `(2 d + e) / 3`. There `d` is the scorer's score of a row's latents and `e` is the root
    of its mean squared reconstruction error, each standardised by the held-out rows.

    A batch is a tensor of rows or a pair (rows, labels). Labels (1 = anomaly) only serve the metrics.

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

    # Checkpoints hold these three by their names.
    _saved = ("_kind", "_shape", "_checksum")
    _kind: str  # the encoder's name, or the name of its class
    _shape: list[int] | None  # of one row, from the first fit on
    _checksum: int | None  # the fingerprint of the fitted rows; None unless the density fits the encoder

    # `setup` makes these for each fit.
    _holdout: Holdout
    _fitted_weight_sums: list[float] | None  # of the encoder, when the density was last fitted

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
    ) -> None:
        super().__init__()
        check_options(
            encoder, latent_dim=latent_dim, signal=signal, alarm_rate=alarm_rate, holdout=holdout, nll_weight=nll_weight
        )
        if isinstance(encoder, nn.Module):
            self.save_hyperparameters(ignore=["scorer", "encoder"])
            self._kind = type(encoder).__name__
            self.encoder = encoder
        else:
            self.save_hyperparameters(ignore=["scorer"])
            self._kind = str(encoder)
            self.encoder = nn.Identity()  # a named autoencoder replaces it once the rows' shape is known
        if not has_decoder(encoder):
            self.encoder.requires_grad_(False)

        self.scorer = OutlierScorer(novelty=True) if scorer is None else scorer
        self.scorer.requires_grad_(False)
        self.calibration = FittedSignals()
        # Lightning takes no step and saves no checkpoint, and DDP refuses, unless something is trainable.
        self._idle = nn.Parameter(torch.zeros(()))
        self._shape = None
        self._checksum = None
        self._fitted_weight_sums = None
        self._outputs: list[Predictions] = []  # of the steps of a validation or test epoch

    # Scores

    def forward(self, x: Tensor) -> Tensor:
        """Return the `(N,)` scores of `(N, ...)` new rows."""
        return self.score(x)["score"]

    def encode(self, x: Tensor) -> Tensor:
        """Return the `(N, L)` latents of `(N, ...)` rows."""
        return self._encode(x)["latent"]

    @torch.no_grad()
    def score(self, x: Tensor) -> Scores:
        """Score new rows against the held-out ones.

        Args:
            x: `(N, ...)` rows, in the shape of the training rows.

        Returns:
            A dict of `(N,)` tensors: `score`, `p_value`, `anomaly`, `density` and, with a decoder,
                `reconstruction`, the mean squared error.
        """
        return self._scoring().new_rows(self._encode(x))

    def fitted_scores(self) -> Scores:
        """Return the same as `score` for the training rows, each scored and ranked among the others."""
        return self._scoring().fitted_rows()

    def was_fitted_on(self, keys: Tensor) -> bool:
        """Say whether the rows with these `row_keys` are exactly the training rows, in their order.

        In `score` each of those would vouch for itself, so the Trainer's calls and the command take
        `fitted_scores` for them.
        """
        return fingerprint(keys) == self._checksum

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

    def _scoring(self) -> Scoring:
        if self._checksum is None:
            raise NotFittedError(_NOT_FITTED)
        return Scoring(self.scorer, self.calibration, self.hparams["signal"], self.alarm_rate)

    def _encode(self, x: Tensor) -> Encoding:
        if self._shape is None:
            raise NotFittedError(_NOT_FITTED)
        x = rows_of(torch.as_tensor(x, device=self.device))
        if list(x.shape[1:]) != self._shape:
            raise ValueError(f"The detector takes rows of shape {self._shape}, not {list(x.shape[1:])}.")
        return encode(self.encoder, x)

    # Training

    def setup(self, stage: str) -> None:
        """Before a fit, size the autoencoder by the training rows and choose those it must not see."""
        if stage != "fit":
            return
        rows = TrainingRows.of(self.trainer)
        if len(rows) < MIN_ROWS:
            raise ValueError(f"The detector needs at least three rows (got {len(rows)}).")
        self._fitted_weight_sums = None
        is_first_fit = self._shape is None
        self._shape = self._shape or rows.row_shape()
        self._build_named_autoencoder()

        share = self.hparams["holdout"] if isinstance(self.encoder, Autoencoder) else 0
        self._holdout = Holdout(rows.keys(), share)
        if is_first_fit and isinstance(self.encoder, Denoising):
            sample = rows.sample(among=~self._holdout.mask, row_size=math.prod(self._shape))
            self.encoder.scaling.fit(sample)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        weights = [self._idle, *self._trainable_weights()]
        return adam_with_cosine_decay(weights, self.hparams["learning_rate"], self.trainer.estimated_stepping_batches)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        idle_loss = zero_loss([self._idle])
        if not isinstance(self.encoder, Autoencoder) or not self._trainable_weights():
            self.trainer.should_stop = True
            return idle_loss

        self._checksum = None  # from here on, the density is of other weights
        x = self._holdout.remove(rows_of(batch))
        if len(x) > 0:
            loss = training_loss(self.encoder, x, self.hparams["nll_weight"])
        else:
            loss = zero_loss(self._trainable_weights())
        self.log("train_loss", loss, prog_bar=True, batch_size=len(x))
        return loss + idle_loss

    def _build_named_autoencoder(self) -> None:
        is_built = isinstance(self.encoder, Autoencoder)
        if is_built or self._kind not in AUTOENCODERS or self._shape is None:
            return
        latent_dim = min(self.hparams["latent_dim"], math.prod(self._shape))
        with torch.inference_mode(False):  # a checkpoint may be loaded in that mode, and trained later
            autoencoder = AUTOENCODERS[self._kind](self._shape, latent_dim=latent_dim)
            self.encoder = autoencoder.to(self._idle.device, self._idle.dtype).train(self.training)

    def _trainable_weights(self) -> list[nn.Parameter]:
        return [weight for weight in self.encoder.parameters() if weight.requires_grad]

    # The density, which is fitted anew wherever the moving weights are used

    def on_validation_start(self) -> None:
        if not self.trainer.sanity_checking and self._density_is_stale():
            self._fit_density()

    def on_train_end(self) -> None:
        if self._density_is_stale():
            self._fit_density()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Pair the weights with their own density, at whatever step the checkpoint is taken."""
        if self._density_is_stale():
            self._fit_density()
            checkpoint["state_dict"] = self.state_dict()

    @torch.no_grad()
    def _density_is_stale(self) -> bool:
        if self.trainer.state.fn != "fit":  # only a fit has the training rows
            return False
        return self._checksum is None or weight_sums(self.encoder) != self._fitted_weight_sums

    @torch.no_grad()
    def _fit_density(self) -> None:
        if self.trainer.world_size > 1:
            broadcast_buffers(self.encoder)
        encoding = encode_training_rows(self.trainer, self._encode)
        density = fit_scorer(self.trainer, self.scorer, encoding["latent"].to(self.device))
        self.calibration.fit(stack_signals(density, encoding.get("error")), self._holdout.mask)
        self._checksum = fingerprint(encoding["key"])
        self._fitted_weight_sums = weight_sums(self.encoder)

    # Evaluation

    def predict_step(self, batch: Any, batch_idx: int) -> Predictions:
        x = rows_of(batch)
        predictions: Predictions = {**self.score(x), "key": row_keys(x)}
        labels = labels_of(batch)
        if labels is not None:
            predictions["label"] = labels.flatten()
        return predictions

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        if not self.trainer.sanity_checking:
            self._outputs.append(self.predict_step(batch, batch_idx))

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self._outputs.append(self.predict_step(batch, batch_idx))

    def on_predict_epoch_end(self) -> None:
        """Make `Trainer.predict` return, in every process, one batch with all rows in their order."""
        if self.trainer.predict_loop.return_predictions:
            steps = self.trainer.predict_loop.predictions
            steps[:] = [self._epoch_predictions(steps, self.trainer.predict_dataloaders)]

    def on_validation_epoch_end(self) -> None:
        if not self.trainer.sanity_checking:
            self._log_epoch("val", self.trainer.val_dataloaders)

    def on_test_epoch_end(self) -> None:
        self._log_epoch("test", self.trainer.test_dataloaders)

    def _epoch_predictions(self, steps: list[Predictions], loader: Any) -> Predictions:
        predictions, keys = join_steps(steps, loader, self.trainer.world_size)
        if self.was_fitted_on(keys):
            return {**predictions, **to_cpu(self.fitted_scores())}
        return predictions

    def _log_epoch(self, stage: str, loader: Any) -> None:
        predictions = self._epoch_predictions(self._outputs, loader)
        self._outputs = []
        metrics = epoch_metrics(predictions)
        named = {f"{stage}_{name}": value.to(self.device, torch.float32) for name, value in metrics.items()}
        self.log_dict(named, sync_dist=True, reduce_fx="max")  # every process has the same values

    # Loading

    def set_extra_state(self, state: Tensor) -> None:
        """Refuse the state of another kind of encoder, and build a named one so that its weights can load."""
        own_kind = self._kind
        super().set_extra_state(state)
        stored_kind = self._kind
        self._kind = own_kind
        if stored_kind != own_kind:
            raise ValueError(
                f"The stored encoder is {stored_kind}, but this detector's is {own_kind}. A module of your own must "
                "be passed again: LatentAnomalyDetector.load_from_checkpoint(path, encoder=module)."
            )
        self._build_named_autoencoder()

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_weights" in state:  # its name in released pickles
            state["_fitted_weight_sums"] = state.pop("_weights")
        super().__setstate__(state)
