"""One `Trainer.fit` of a detector that has a backbone."""

from collections.abc import Iterator

from lightning.pytorch import Trainer
from torch import Tensor

from torch_mcde.lightning.batch_hooks import as_in_training_step
from torch_mcde.lightning.fitting import shows_bars
from torch_mcde.lightning.images import ImageFormat, image_key
from torch_mcde.lightning.inspection import Inspection
from torch_mcde.lightning.precision import full_precision
from torch_mcde.lightning.sources import find_source
from torch_mcde.lightning.unpacking import InputKey
from torch_mcde.progress import with_progress


class ImageFit:
    """Reads a Trainer's training images once, in the loader's own batches, and fits their patches.

    Args:
        trainer: One whose training loader is set up.
        inspection: The detector's.
        input_key: The detector's option.
        novelty: Its scorer's option.
    """

    def __init__(self, trainer: Trainer, inspection: Inspection, *, input_key: InputKey, novelty: bool) -> None:
        self.trainer = trainer
        self._inspection = inspection
        self._novelty = novelty
        self._format = ImageFormat(input_key, row_shape=[])
        self._is_done = False

    def start_epoch(self) -> None:
        """Nothing trains, so there is one epoch."""

    def density_is_stale(self, *, has_trained: bool) -> bool:
        """A backbone never changes, so one fit serves all validations and checkpoints."""
        return has_trained or not self._is_done

    def fit_density(self) -> int:
        """Fit on the training images, and return their fingerprint. Each process does all the work."""
        progress = shows_bars(self.trainer)
        self._inspection.backbone()  # a download comes before the bar
        with full_precision(self.trainer.lightning_module.device):
            checksum = self._inspection.fit(self._images(progress), novelty=self._novelty, progress=progress)
        self._is_done = True
        return checksum

    def _images(self, shows_bar: bool) -> Iterator[Tensor]:
        source = find_source(self.trainer, self.trainer.train_dataloader, keeps_batch_size=True)
        if self.trainer.world_size > 1 and not source.is_shared:
            raise ValueError("With a backbone, several processes need a distributed sampler. Or else use devices=1.")
        seen: set[int] = set()
        for loaded in with_progress(source.batches(), "embedding", "batch", shown=shows_bar):
            batch = as_in_training_step(self.trainer, loaded)
            if batch is None:  # the Trainer skips such a batch
                continue
            for image in self._format.rows(batch):
                if not source.may_repeat or _is_first_sighting(image, seen):
                    yield image


def _is_first_sighting(image: Tensor, seen: set[int]) -> bool:
    key = image_key(image)
    is_new = key not in seen
    seen.add(key)
    return is_new
