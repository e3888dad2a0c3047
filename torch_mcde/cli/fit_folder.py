"""The folder in which `fit` leaves its config and its checkpoint. The logger chooses it."""

from pathlib import Path

from jsonargparse import Namespace
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.cli import SaveConfigCallback

from torch_mcde.cli.run_folder import CHECKPOINT


class SaveConfigOnce(SaveConfigCallback):
    """Without a logger, or with one of a fixed version, all commands share a folder. It keeps the config of the fit."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if trainer.log_dir is None:  # a logger that keeps no files
            return
        path = Path(trainer.log_dir, self.config_filename)
        if not trainer.strategy.broadcast(path.exists()):
            super().setup(trainer, pl_module, stage)
            return
        is_new_fit = stage == "fit" and self.config.get("ckpt_path") is None
        if is_new_fit and not self.already_saved:
            raise FileExistsError(
                f"{path.parent} holds an earlier fit. Choose another folder, or resume it with --ckpt_path."
            )


def newest_checkpoint(trainer: Namespace) -> Path:
    """Return the newest of the checkpoints that `detect` and `fit` have saved with this Trainer's config."""
    root = Path(trainer.default_root_dir or ".")
    logger = _first_logger_options(trainer)
    save_dir = Path(logger.get("save_dir") or root)
    folders = [root, save_dir, *_version_folders(save_dir, logger)]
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
