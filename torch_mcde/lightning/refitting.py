"""When the detector's density is fitted: anew, wherever the encoder's moving weights are used."""

from typing import Any

from torch import nn

from torch_mcde.encoders.autoencoders import Autoencoder
from torch_mcde.lightning import averaging
from torch_mcde.lightning.evaluation import EvaluatedModule
from torch_mcde.lightning.fitting import Fit
from torch_mcde.lightning.image_fitting import ImageFit


class RefittedModule(EvaluatedModule):
    """The hooks that give each validation, each checkpoint and the end of a fit a density of their own weights."""

    encoder: nn.Module
    _checksum: int | None  # the fingerprint of the fitted rows; None unless the density fits the encoder
    _fit: Fit | ImageFit | None  # from the start of a fit's training, until another state is loaded

    def _start_fit(self) -> Fit | ImageFit:
        """Set `_fit` for the Trainer's present training loader, and return it."""
        raise NotImplementedError

    def on_train_start(self) -> None:
        self._start_fit()

    def on_train_epoch_start(self) -> None:
        if self._fit is not None:
            self._fit.start_epoch()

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
        self._checksum = self._fit.fit_density()

    def _disown_stale_density(self) -> None:
        """Once an average has been swapped out again, its density must not score with the weights that are back."""
        if self._density_is_stale():
            self._checksum = None
