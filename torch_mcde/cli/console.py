"""What the command shows in the terminal while it works, and what it hides."""

import contextlib
import logging
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from tqdm import tqdm

from torch_mcde.inputs import needing_memory
from torch_mcde.progress import update_interval


def print_any_text(text: str) -> None:
    """Print text, with a question mark for each character that the terminal's encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Hide Lightning's tips, show each warning as one line, and turn its exceptions into plain ones."""
    with _short_warnings(), _no_lightning_info(), needing_memory("go on", "Free some, or use a part of the input."):
        try:
            yield
        except SIGTERMException as error:  # which would exit with status 0
            raise KeyboardInterrupt from error
        except MisconfigurationException as error:
            raise ValueError(str(error)) from error


@contextlib.contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Give a list that gains the text of each warning that is shown, once."""
    texts: list[str] = []
    show = warnings.showwarning

    def record(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        if str(message) not in texts:
            texts.append(str(message))
        show(message, *args, **kwargs)

    with warnings.catch_warnings():
        warnings.showwarning = record
        yield texts


@contextlib.contextmanager
def _short_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=PossibleUserWarning)
        warnings.filterwarnings("ignore", category=FutureWarning, module="lightning")
        warnings.filterwarnings("ignore", "LightningCLI's args parameter|Starting from v1.9.0|.*no training batches")
        warnings.showwarning = _show_warning
        yield


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    tqdm.write(f"torch-mcde: warning: {message}", sys.stderr)


@contextlib.contextmanager
def _no_lightning_info() -> Iterator[None]:
    loggers = [logging.getLogger("lightning.pytorch"), logging.getLogger("lightning.fabric")]
    levels = {logger: logger.level for logger in loggers}
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


class StepBar(ProgressBar):
    """One bar for the whole of the training, and none where there is nothing to train."""

    _bar: tqdm | None = None
    _enabled = True

    def disable(self) -> None:
        self._enabled = False

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self._bar is None and self._enabled and not trainer.should_stop:
            total = trainer.estimated_stepping_batches
            self._bar = tqdm(desc="training", total=total, unit="step", mininterval=update_interval())
        if self._bar is not None:
            self._bar.update(trainer.global_step - self._bar.n)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._bar is not None:
            self._bar.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.on_train_end(trainer, pl_module)
