"""The Lightning module that trains an encoder and scores rows by the density of their latents."""

import contextlib
import math
from typing import Any, Literal

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from torch_mcde import reductions, thresholds
from torch_mcde.functional import batch_nll
from torch_mcde.lightning import batches
from torch_mcde.lightning.autoencoders import AUTOENCODERS, Autoencoder, Denoising
from torch_mcde.lightning.batches import Columns
from torch_mcde.lightning.calibration import Calibration
from torch_mcde.lightning.holdout import Holdout
from torch_mcde.lightning.metrics import metrics
from torch_mcde.outliers import OutlierScorer
from torch_mcde.state import NotFittedError, Stored

_SIGNALS = {"combined": slice(0, 2), "density": slice(0, 1), "reconstruction": slice(1, 2)}
_SAMPLE = 2**24  # values, from which a built-in autoencoder takes its input scale


def _finite(x: Tensor) -> Tensor:
    if not x.isfinite().all():
        raise ValueError("The rows hold NaN or infinite values.")
    return x


class LatentAnomalyDetector(Stored, LightningModule):
    """Train an autoencoder, fit a density on its latents, and score rows. Higher is more anomalous.

    A batch is a tensor of rows or a pair (rows, labels). Labels (1 = anomaly) only serve the metrics.

    Args:
        encoder: The name of a built-in autoencoder, which takes its shape from the data; "none", for rows
            that need no encoding; an ``Autoencoder``; or any other module, which is used frozen.
        latent_dim: The number of latents of a built-in autoencoder, if a row has that many values.
        scorer: Scores the latents. The default takes the training rows to be normal (``novelty=True``).
        signal: What the score is made of. Without a decoder there is only the density.
        alarm_rate: The share of normal rows to flag. The default is the scorer's.
        holdout: The share of the training rows, up to 2,000 of them, that the autoencoder never trains
            on. They set the threshold.
        nll_weight: The weight of the latents' negative log-likelihood in the training loss.
        learning_rate: Adam's first learning rate, which falls to zero along a cosine.
    """

    _saved = ("_kind", "_shape", "_checksum")
    _apply = LightningModule._apply  # unlike a density, an encoder may run in half precision

    def __init__(
        self,
        encoder: Literal["mlp", "conv", "vae", "none"] | nn.Module = "mlp",
        *,
        latent_dim: int = 32,
        scorer: OutlierScorer | None = None,
        signal: Literal["combined", "density", "reconstruction"] = "combined",
        alarm_rate: float | None = None,
        holdout: float = 0.25,
        nll_weight: float = 0.0,
        learning_rate: float = 3e-3,
    ) -> None:
        super().__init__()
        own = isinstance(encoder, nn.Module)
        decodes = isinstance(encoder, Autoencoder) or encoder in AUTOENCODERS
        for valid, message in [
            (own or decodes or encoder == "none", f"encoder must be mlp, conv, vae, none or a module: {encoder!r}"),
            (signal in _SIGNALS, f"signal must be one of {', '.join(_SIGNALS)}: {signal!r}"),
            (decodes or signal != "reconstruction", 'signal="reconstruction" needs an autoencoder'),
            (decodes or not nll_weight, "nll_weight needs an autoencoder to train"),
            (nll_weight >= 0, f"nll_weight must not be negative: {nll_weight}"),
            (latent_dim >= 1, f"latent_dim must be at least 1: {latent_dim}"),
            (0 <= holdout < 1, f"holdout must be in [0, 1): {holdout}"),
            (alarm_rate is None or 0 < alarm_rate < 1, f"alarm_rate must be between 0 and 1: {alarm_rate}"),
        ]:
            if not valid:
                raise ValueError(message + ".")
        self.save_hyperparameters(ignore=["scorer", "encoder"] if own else ["scorer"])
        self.encoder = encoder if isinstance(encoder, nn.Module) else nn.Identity()
        if not decodes:
            self.encoder.requires_grad_(False)
        self.scorer = (OutlierScorer(novelty=True) if scorer is None else scorer).requires_grad_(False)
        self.calibration = Calibration()
        # Lightning takes no step and saves no checkpoint, and DDP refuses, unless something is trainable.
        self._idle = nn.Parameter(torch.zeros(()))
        self._kind = type(encoder).__name__ if own else str(encoder)
        self._shape: list[int] | None = None  # of one row
        self._checksum: int | None = None  # of the fitted rows
        self._weights: list[float] | None = None  # sums of the weights that the density was fitted for
        self._outputs: list[Columns] = []

    # Scores

    def forward(self, x: Tensor) -> Tensor:
        """Return the score of each new row."""
        return self.score(x)["score"]

    def encode(self, x: Tensor) -> Tensor:
        """Return the latents of rows, (N, L)."""
        return self._encode(x)["latent"]

    @torch.no_grad()
    def score(self, x: Tensor) -> Columns:
        """Return ``score``, ``p_value``, ``anomaly``, ``density`` and, with a decoder, ``reconstruction``."""
        self._require_fit()
        encoded = self._encode(x)
        signals = self._signals(self.scorer(encoded["latent"]), encoded)
        scores, reference = self.calibration(signals, self._columns), self.calibration.reference(self._columns)
        anomaly = scores > thresholds.threshold(reference, self.alarm_rate)
        return self._result(scores, thresholds.p_values(scores, reference), anomaly, signals)

    def fitted_scores(self) -> Columns:
        """Return the same as ``score`` for the training rows, each scored and ranked among the others."""
        self._require_fit()
        scores = self.calibration.fitted(self._columns)
        count = len(scores)
        rank = (thresholds.p_values(scores, scores).double() * (count + 1) - 1).round()
        anomaly = rank <= self.alarm_rate * count + 1e-9
        return self._result(scores, (rank / count).to(scores), anomaly, self.calibration.signals)

    @property
    def alarm_rate(self) -> float:
        """The share of normal rows to flag. It can be changed after the fit."""
        return self.hparams["alarm_rate"] or self.scorer.alarm_rate

    @alarm_rate.setter
    def alarm_rate(self, value: float) -> None:
        if not 0 < value < 1:
            raise ValueError(f"alarm_rate must be between 0 and 1: {value}.")
        self.hparams["alarm_rate"] = value

    @property
    def threshold(self) -> float:
        """The score above which a row is anomalous."""
        self._require_fit()
        return float(thresholds.threshold(self.calibration.reference(self._columns), self.alarm_rate))

    @property
    def _columns(self) -> slice:
        return _SIGNALS[self.hparams["signal"]]

    def _require_fit(self) -> None:
        if self._checksum is None:
            raise NotFittedError("The detector is not fitted. Call Trainer.fit, or load a checkpoint.")

    def _encode(self, x: Tensor) -> Columns:
        if self._shape is None:
            self._require_fit()
        x = batches.split(torch.as_tensor(x, device=self.device))[0]
        if list(x.shape[1:]) != self._shape:
            raise ValueError(f"The detector takes rows of shape {self._shape}, not {list(x.shape[1:])}.")
        modes = {module: module.training for module in self.encoder.modules()}
        try:
            with torch.autocast(self.device.type, enabled=False):  # the same latents in and out of a Trainer
                z = self.encoder.eval()(_finite(x))
                encoded = {"latent": z.unsqueeze(-1).flatten(1)}
                if isinstance(self.encoder, Autoencoder):
                    encoded["error"] = self.encoder.residuals(x, z).square().flatten(1).mean(1)
        finally:
            for module, training in modes.items():
                module.training = training
        if not all(value.isfinite().all() for value in encoded.values()):
            raise ValueError("The encoder gives NaN or infinite values. Try a lower learning_rate.")
        return encoded

    @staticmethod
    def _signals(density: Tensor, encoded: Columns) -> Tensor:
        if "error" not in encoded:
            return density.unsqueeze(1)
        return torch.stack([density, encoded["error"].to(density).sqrt()], dim=1)

    @staticmethod
    def _result(scores: Tensor, p_values: Tensor, anomaly: Tensor, signals: Tensor) -> Columns:
        result = {"score": scores, "p_value": p_values, "anomaly": anomaly, "density": signals[:, 0].clone()}
        if signals.shape[1] > 1:
            result["reconstruction"] = signals[:, 1].square()
        return result

    # Training

    def setup(self, stage: str) -> None:
        """Before a fit, size the autoencoder by the training rows and choose those it must not see."""
        if stage != "fit":
            return
        loader = self._train_loader()
        indices = batches.row_indices(loader)
        if len(indices) < 3:
            raise ValueError(f"The detector needs at least three rows (got {len(indices)}).")
        fresh, self._weights = self._shape is None, None
        self._shape = self._shape or list(next(batches.read(loader, indices[:1])).shape[1:])
        self._build()
        keys = torch.cat([batches.keys(_finite(x)) for x in batches.read(loader, indices)])
        self._holdout = Holdout(keys, self.hparams["holdout"] if isinstance(self.encoder, Autoencoder) else 0)
        if fresh and isinstance(self.encoder, Denoising):
            trained = (~self._holdout.mask).nonzero().flatten()
            sample = trained[:: math.ceil(len(trained) / max(_SAMPLE // math.prod(self._shape), 2))].tolist()
            self.encoder.scaling.fit(torch.cat(list(batches.read(loader, [indices[i] for i in sample]))))

    def _train_loader(self) -> Any:
        """Return the user's own loader: the Trainer's copy is sharded, and does not exist before the fit."""
        return self.trainer.fit_loop._data_source.dataloader()

    def _build(self) -> None:
        if self._shape and self._kind in AUTOENCODERS and not isinstance(self.encoder, Autoencoder):
            with torch.inference_mode(False):
                latent_dim = min(self.hparams["latent_dim"], math.prod(self._shape))
                encoder = AUTOENCODERS[self._kind](self._shape, latent_dim=latent_dim)
                self.encoder = encoder.to(self._idle).train(self.training)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self._trainable(), lr=self.hparams["learning_rate"])
        steps = self.trainer.estimated_stepping_batches
        if not 0 < steps < math.inf:
            return optimizer
        # A function of the step alone, so that a run resumed for more epochs follows its new length.
        decay = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: (1 + math.cos(math.pi * step / steps)) / 2)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}

    def _trainable(self) -> list[nn.Parameter]:
        return [self._idle, *(weight for weight in self.encoder.parameters() if weight.requires_grad)]

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        if not isinstance(self.encoder, Autoencoder) or len(self._trainable()) == 1:
            self.trainer.should_stop = True
            return 0 * self._idle
        self._checksum = None  # from here on, the density is of other weights
        x = self._holdout.remove(batches.split(batch)[0])
        if len(x):
            loss, z = self.encoder.loss(x)
            if self.hparams["nll_weight"] and len(x) > 2:
                z = z.flatten(1)  # standardised, or shrinking the latents would lower the loss without end
                loss = loss + self.hparams["nll_weight"] * batch_nll(z / (z.var(0) + 1e-12).sqrt()) / z.shape[1]
        else:
            loss = 0 * torch.stack([weight.sum() for weight in self._trainable()]).sum()  # DDP awaits each
        self.log("train_loss", loss, prog_bar=True, batch_size=len(x))
        return loss + 0 * self._idle

    def on_train_end(self) -> None:
        self._fit_density()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Pair the weights with their own density, at whatever step the checkpoint is taken."""
        if self._fit_density():
            checkpoint["state_dict"] = self.state_dict()

    @torch.no_grad()
    def _fit_density(self) -> bool:
        """Fit the scorer on the training rows' latents if the weights have moved, and say whether it did."""
        weights = [float(weight.cpu().double().sum()) for weight in self.encoder.parameters()]
        if self.trainer.state.fn != "fit" or (weights == self._weights and self._checksum is not None):
            return False
        loader, rank, world = self._train_loader(), self.global_rank, self.trainer.world_size
        if world > 1:  # batch statistics drift apart between steps
            for buffer in self.encoder.buffers():
                torch.distributed.broadcast(buffer, 0)
        shard = batches.row_indices(loader)[rank::world]
        encoded = [self._encode(x) | {"key": batches.keys(x)} for x in batches.read(loader, shard)]
        rows = batches.gather(encoded, shard)
        del encoded
        progress = self.trainer.progress_bar_callback is not None and rank == 0 and len(rows["key"]) > 10_000
        with reductions.shared() if world > 1 else contextlib.nullcontext():
            self.scorer.fit(rows["latent"].to(self.device), progress=progress)
            self.calibration.fit(self._signals(self.scorer.fitted_scores(), rows), self._holdout.mask)
        self._checksum, self._weights = batches.checksum(rows["key"]), weights
        return True

    def set_extra_state(self, state: Tensor) -> None:
        kind = self._kind
        super().set_extra_state(state)
        stored, self._kind = self._kind, kind
        if stored != kind:
            raise ValueError(
                f"The stored encoder is {stored}, but this detector's is {kind}. A module of your own must "
                "be passed again: LatentAnomalyDetector.load_from_checkpoint(path, encoder=module)."
            )
        self._build()

    # Evaluation

    def on_validation_start(self) -> None:
        if not self.trainer.sanity_checking:
            self._fit_density()

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        if not self.trainer.sanity_checking:
            self._outputs.append(self.predict_step(batch, batch_idx))

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self._outputs.append(self.predict_step(batch, batch_idx))

    def predict_step(self, batch: Any, batch_idx: int) -> Columns:
        x, labels = batches.split(batch)
        return self.score(x) | {"key": batches.keys(x)} | ({} if labels is None else {"label": labels.flatten()})

    def on_validation_epoch_end(self) -> None:
        if not self.trainer.sanity_checking:
            self._log_metrics("val", self.trainer.val_dataloaders)

    def on_test_epoch_end(self) -> None:
        self._log_metrics("test", self.trainer.test_dataloaders)

    def on_predict_epoch_end(self) -> None:
        """Make ``Trainer.predict`` return, in every process, one batch with all rows in their order."""
        if self.trainer.predict_loop.return_predictions:
            predictions = self.trainer.predict_loop.predictions
            predictions[:] = [self._join(predictions, self.trainer.predict_dataloaders)]

    def _join(self, outputs: list[Columns], loader: Any) -> Columns:
        rows = batches.gather(outputs, list(loader.batch_sampler.sampler) if self.trainer.world_size > 1 else [])
        if batches.checksum(rows.pop("key")) == self._checksum:  # the training rows must not vouch for themselves
            rows |= {name: value.cpu() for name, value in self.fitted_scores().items()}
        return rows

    def _log_metrics(self, stage: str, loader: Any) -> None:
        rows, self._outputs = self._join(self._outputs, loader), []
        values = {"flagged": rows["anomaly"].float().mean()}
        if "reconstruction" in rows:
            values["reconstruction"] = rows["reconstruction"].mean()
        if "label" in rows:
            values |= metrics(rows["score"], rows["label"])
        named = {f"{stage}_{name}": value.to(self.device, torch.float32) for name, value in values.items()}
        self.log_dict(named, sync_dist=True, reduce_fx="max")  # every process has the same values
