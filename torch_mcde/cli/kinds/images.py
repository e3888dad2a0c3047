"""Photographs or an array of images, scored by their patches. A run also saves their maps."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self, cast

import numpy as np
from torch import Tensor

from torch_mcde.cli.arguments import DetectArguments
from torch_mcde.cli.config import Config, data_config, scorer_config
from torch_mcde.cli.kinds.base import Input, SavedRun
from torch_mcde.cli.kinds.table import table_data
from torch_mcde.cli.run_folder import saved_schema
from torch_mcde.encoders.pretrained import IMAGE_MODEL, full_name
from torch_mcde.lightning import ImageFolderDataModule, LatentAnomalyDetector
from torch_mcde.lightning.data import RowsDataModule
from torch_mcde.lightning.pipelines.patches import PatchOutcome
from torch_mcde.outliers import Scores
from torch_mcde.progress import with_progress
from torch_mcde.report.findings import Findings
from torch_mcde.report.gather_images import gather_image_findings, overlays_for
from torch_mcde.report.overlays import Overlays, as_picture
from torch_mcde.tables import ReadOptions, Table, read_table
from torch_mcde.tables.masks import Masks, find_masks
from torch_mcde.tables.photographs import Photographs, holds_photographs

_MAPS = "maps.npz"
_OVERLAYS = "overlays/"
_ARRAY_SUFFIXES = (".npy", ".npz", ".pt", ".pth")
_QUICK_COMPRESSION = 1  # photographs hardly shrink further, and take several times as long


@dataclass(frozen=True)
class ImageInput(Input):
    """Photographs stay on disk, and their table has only their names and labels."""

    name = "images"
    extra_files = (_MAPS, _OVERLAYS)
    flags = frozenset({"backbone", "masks"})

    images: Photographs | Tensor
    masks: Masks | None = None

    @staticmethod
    def is_asked_for(args: DetectArguments) -> bool:
        if args.backbone is None or args.file is None:
            return False
        return _is_array(args.file) or (holds_photographs(args.file) and args.text_column is None)

    @staticmethod
    def is_served_by(detector: LatentAnomalyDetector, data_modules: Collection[str]) -> bool:
        return detector.has_backbone

    @staticmethod
    def configure(args: DetectArguments) -> tuple[RowsDataModule, Config]:
        assert args.file is not None
        data: RowsDataModule
        if _is_array(args.file):
            data = table_data(args, args.file)
            if data.train_table.values.ndim != 4:
                raise ValueError(f"--backbone takes images or text, but {args.file} holds rows of numbers.")
        else:
            data = _folder_data(args.file, args)
        if args.geometry is not None:
            raise ValueError("--geometry cannot be combined with a backbone for images, whose patches have length 1.")
        scorer = scorer_config(args)
        model = {
            "encoder": "none",
            "backbone": full_name(args.backbone or IMAGE_MODEL),
            "resolution": args.resolution,
            "max_patches": scorer["init_args"].pop("max_points", "auto"),
            "scorer": scorer,
        }
        return data, {"seed_everything": 0, "model": model, "data": data_config(args, data)}

    @classmethod
    def of_data(cls, data: RowsDataModule, args: DetectArguments) -> Self:
        if not isinstance(data, ImageFolderDataModule):
            return cls._of_array(data.test_table, args)
        if args.masks is None:
            return cls(data.test_table, data.test_images)
        masks = find_masks(args.masks, data.test_images)
        return cls(replace(data.test_table, notes=[*data.test_table.notes, *masks.notes]), data.test_images, masks)

    @classmethod
    def for_run(cls, file: Path, args: DetectArguments, run: SavedRun, detector: LatentAnomalyDetector) -> Self:
        schema = saved_schema(run.checkpoint)
        saved_folder = run.checkpoint.get(ImageFolderDataModule.__name__)
        if holds_photographs(file) and (saved_folder is not None or schema is None):
            data = _folder_data(file, args)
            if saved_folder is not None:
                data.load_state_dict(saved_folder)
            return cls.of_data(data, args)
        table = read_table(file, label=args.label, columns=schema, options=ReadOptions(**args.read_options))
        if table.values.ndim != 4:
            raise ValueError(f"The saved run takes images, but {file} holds rows of numbers.")
        return cls._of_array(table, args)

    @classmethod
    def _of_array(cls, table: Table, args: DetectArguments) -> Self:
        if args.masks is not None:
            raise ValueError("--masks needs a folder of images, after which the masks are named.")
        return cls(table, table.values)

    def examine(self, detector: LatentAnomalyDetector, source: str, folder: Path) -> tuple[Scores, Findings]:
        outcome = cast(PatchOutcome, detector.score_all(self.images))
        findings = gather_image_findings(outcome, self.table, self.images, self.masks, kind=self.name, source=source)
        self._save_maps(folder, outcome.result, overlays_for(outcome))
        return outcome.result, findings

    def _save_maps(self, folder: Path, result: Scores, overlays: Overlays) -> None:
        """Write maps.npz, whose keys are the `file` or else the `row` of scores.csv, and the flagged overlays."""
        names = self.table.ids.get("file") or [str(row) for row in self.table.rows]
        arrays = {name: patch_scores.numpy() for name, patch_scores in zip(names, result["map"], strict=True)}
        np.savez(folder / _MAPS, **arrays)  # type: ignore[arg-type]

        paths = _overlay_paths([Path(name) for name in names])
        flagged = result["anomaly"].nonzero().flatten().tolist()
        for place in with_progress(flagged, "drawing", "image"):
            path = folder / _OVERLAYS / paths[place]
            path.parent.mkdir(parents=True, exist_ok=True)
            overlay = overlays.draw(as_picture(self.images[place]), arrays[names[place]])
            overlay.save(path, compress_level=_QUICK_COMPRESSION)


def _is_array(file: Path) -> bool:
    return file.suffix.lower() in _ARRAY_SUFFIXES


def _folder_data(file: Path, args: DetectArguments) -> ImageFolderDataModule:
    return ImageFolderDataModule(file, label=args.label, options=ReadOptions(**args.read_options))


def _overlay_paths(files: list[Path]) -> list[Path]:
    """Each is its image's path as a PNG. Where a.jpg and a.png would clash, both keep their own suffix before it."""
    counts = Counter(file.with_suffix(".png") for file in files)
    return [
        file.with_suffix(".png") if counts[file.with_suffix(".png")] == 1 else Path(f"{file}.png") for file in files
    ]
