"""The folder in which `fit` leaves its config and its checkpoint. The logger chooses it."""

import os
from pathlib import Path

from jsonargparse import Namespace
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.cli import SaveConfigCallback

from torch_mcde.cli.run_folder import CHECKPOINT, SUMMARY, load_checkpoint
from torch_mcde.cli.staging import recover


class SaveConfigOnce(SaveConfigCallback):
    """Without a logger, or with one of a fixed version, all commands share a folder. It keeps the config of the fit."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit" and not self.already_saved:
            checkpoint = checkpoint_of(trainer)  # which all processes must ask for
            obstacle = trainer.strategy.broadcast(self._obstacle(checkpoint) if trainer.is_global_zero else None)
            if obstacle is not None:
                raise FileExistsError(obstacle)
        if trainer.log_dir is None:  # a logger that keeps no files
            return
        if not trainer.strategy.broadcast(Path(trainer.log_dir, self.config_filename).exists()):
            super().setup(trainer, pl_module, stage)

    def _obstacle(self, checkpoint: Path) -> str | None:
        """Say why a fit must not save this checkpoint. It replaces only that of a fit, and only if it resumes."""
        folder = checkpoint.parent
        for earlier in (folder, *folder.parent.glob("version_*")):
            recover(earlier)
        is_resumed = self.config.get("ckpt_path") is not None
        if not os.path.lexists(checkpoint):
            config = folder / self.config_filename
            if is_resumed or not config.exists() or self._is_saved_in(config):
                return None
            return f"{folder} holds an earlier fit, or a {config.name} of your own. Choose another folder."
        if (folder / SUMMARY).exists():
            return f"{folder} holds a run of detect, whose scores belong to its checkpoint. Choose another folder."
        try:
            load_checkpoint(checkpoint)
        except ValueError as error:
            return f"{error} It is in the way of this fit. Move it, or choose another folder."
        if is_resumed:
            return None
        return f"{folder} holds an earlier fit. Choose another folder, or resume it with --ckpt_path."

    def _is_saved_in(self, config: Path) -> bool:
        """Say whether this is the config that the same command left when it was stopped."""
        return config.read_text(errors="replace").endswith(self.parser.dump(self.config, skip_unset=False))


def checkpoint_of(trainer: Trainer) -> Path:
    """Return where `fit` saves its checkpoint."""
    return Path(trainer.log_dir or trainer.default_root_dir, CHECKPOINT)


def newest_checkpoint(trainer: Namespace) -> Path:
    """Return the newest of the checkpoints that `detect` and `fit` have saved with this Trainer's config."""
    root = Path(trainer.default_root_dir or ".")
    logger = _first_logger_options(trainer)
    save_dir = Path(logger.get("save_dir") or root)
    folders = [root, save_dir, *_version_folders(save_dir, logger)]
    for folder in folders:
        recover(folder)
    found = [folder / CHECKPOINT for folder in folders if (folder / CHECKPOINT).is_file()]
    if not found:
        raise FileNotFoundError(f"There is no checkpoint in {save_dir}. Run fit first, or give --ckpt_path.")
    return max(found, key=lambda path: path.stat().st_mtime)


def _first_logger_options(trainer: Namespace) -> Namespace:
    logger = trainer.logger
    if isinstance(logger, list):
        logger = next(iter(logger), None)
    if not isinstance(logger, Namespace):
        return Namespace()
    return logger.get("init_args", Namespace())


def _version_folders(save_dir: Path, logger: Namespace) -> list[Path]:
    """Return the folders of a CSV or TensorBoard logger: save_dir/name/version/sub_dir."""
    parent = save_dir / (logger.get("name", "lightning_logs") or "")
    version = logger.get("version")
    if version is None:
        versions = list(parent.glob("version_*"))
    elif isinstance(version, int):
        versions = [parent / f"version_{version}"]
    else:
        versions = [parent / version]
    return [folder / (logger.get("sub_dir") or "") for folder in versions]
