"""What `detect` scores: rows in memory, readings over time, or photographs on disk with their masks."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from torch_mcde.cli.arguments import DetectArguments
from torch_mcde.cli.run_folder import saved_schema
from torch_mcde.encoders.pretrained import Identity
from torch_mcde.lightning import ImageFolderDataModule, LatentAnomalyDetector, SeriesDataModule, TextDataModule
from torch_mcde.lightning.data import RowsDataModule
from torch_mcde.tables import ReadOptions, Table, read_table
from torch_mcde.tables.masks import Masks, find_masks
from torch_mcde.tables.photographs import Photographs, holds_photographs
from torch_mcde.tables.readings import Readings, SeriesRequest, SeriesSchema, read_readings
from torch_mcde.tables.texts import refuse_table_as_lines


@dataclass(frozen=True)
class Subject:
    """The input of a run, read and checked.

    Attributes:
        table: Its rows. For photographs, it has only their names and labels.
        photographs: The images, if they stay on disk.
        masks: Those of `--masks`.
        text_model: The model that made the rows from texts, if one did.
        readings: The same rows with their times, for `--time`.
    """

    table: Table
    photographs: Photographs | None = None
    masks: Masks | None = None
    text_model: Identity | None = None
    readings: Readings | None = None

    @property
    def images(self) -> Photographs | Tensor:
        """The images for a backbone, by their places."""
        return self.table.values if self.photographs is None else self.photographs


def subject_of(data: RowsDataModule, detector: LatentAnomalyDetector, masks: Path | None) -> Subject:
    """Read the rows that a data module has to score."""
    if isinstance(data, SeriesDataModule):
        _refuse_masks(masks)
        return Subject(data.test_table, readings=data.test_readings)
    if not isinstance(data, ImageFolderDataModule):
        _refuse_masks(masks)
        table = data.test_table
        return Subject(table, text_model=data.model_identity if isinstance(data, TextDataModule) else None)
    if detector.inspection is None:
        raise ValueError("ImageFolderDataModule needs a model with a backbone. TableDataModule serves an autoencoder.")
    if masks is None:
        return Subject(data.test_table, data.test_images)
    found = find_masks(masks, data.test_images)
    table = dataclasses.replace(data.test_table, notes=[*data.test_table.notes, *found.notes])
    return Subject(table, data.test_images, found)


def subject_for_run(
    file: Path, args: DetectArguments, checkpoint: dict[str, Any], detector: LatentAnomalyDetector
) -> Subject:
    """Read FILE as the saved run read the rows that it was fitted on."""
    options = ReadOptions(**args.read_options)
    text_state = checkpoint.get(TextDataModule.__name__)
    if text_state is None and args.text_column is not None:
        raise ValueError(f"--text-column needs a run that was fitted on text, which {args.run} was not.")
    if detector.series_scorer is not None:
        return _readings_for_run(file, args, options, detector.series_scorer.schema)
    if args.time or args.series or args.date_order:
        raise ValueError(f"{args.run} was fitted without --time, so it scores each row alone. Fit a new run with it.")

    if text_state is not None:
        model = args.backbone or text_state["model"]["name"]
        column = args.text_column or text_state["column"]
        refuse_table_as_lines(file, column)
        texts = TextDataModule(file, model=model, column=column, label=args.label, options=options)
        texts.load_state_dict(text_state)
        return subject_of(texts, detector, args.masks)

    schema = saved_schema(checkpoint)
    folder_state = checkpoint.get(ImageFolderDataModule.__name__)
    reads_photographs = holds_photographs(file) and (folder_state is not None or schema is None)
    if detector.inspection is not None and reads_photographs:
        folder = ImageFolderDataModule(file, label=args.label, options=options)
        if folder_state is not None:
            folder.load_state_dict(folder_state)
        return subject_of(folder, detector, args.masks)

    _refuse_masks(args.masks)
    table = read_table(file, label=args.label, columns=schema, options=options)
    if detector.inspection is not None and table.values.ndim != 4:
        raise ValueError(f"The saved run takes images, but {file} holds rows of numbers.")
    return Subject(table)


def _readings_for_run(file: Path, args: DetectArguments, options: ReadOptions, fitted: SeriesSchema | None) -> Subject:
    _refuse_masks(args.masks)
    request = SeriesRequest(
        time=args.time, series=args.series, date_order=args.date_order, label=args.label, options=options, fitted=fitted
    )
    readings = read_readings(file, request)
    return Subject(readings.table, readings=readings)


def _refuse_masks(masks: Path | None) -> None:
    if masks is not None:
        raise ValueError("--masks needs a folder of images and a backbone, which gives the maps.")
