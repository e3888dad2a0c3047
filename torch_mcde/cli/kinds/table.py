"""A table of numbers and categories, an array, or small images for an autoencoder."""

import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Self, cast

from torch_mcde.cli.arguments import DetectArguments
from torch_mcde.cli.config import Config, data_config, encoder_config
from torch_mcde.cli.kinds.base import Input, SavedRun
from torch_mcde.cli.run_folder import saved_schema
from torch_mcde.lightning import DigitsDataModule, ImageFolderDataModule, LatentAnomalyDetector, TableDataModule
from torch_mcde.lightning.data import RowsDataModule
from torch_mcde.lightning.pipelines.rows import RowOutcome
from torch_mcde.outliers import Scores
from torch_mcde.report.findings import Findings
from torch_mcde.report.gather_rows import gather_row_findings
from torch_mcde.report.text import advise_time
from torch_mcde.tables import ReadOptions, read_table
from torch_mcde.tables.clock_hint import clock_column
from torch_mcde.tables.texts import is_named_like_a_table, looks_like_text


class TableInput(Input):
    name = "table"

    @staticmethod
    def is_asked_for(args: DetectArguments) -> bool:
        return True

    @staticmethod
    def is_served_by(detector: LatentAnomalyDetector, data_modules: Collection[str]) -> bool:
        return True

    @staticmethod
    def configure(args: DetectArguments) -> tuple[RowsDataModule, Config]:
        data: RowsDataModule
        if args.file is None:
            data = DigitsDataModule()
            config: Config = {"class_path": "torch_mcde.lightning.DigitsDataModule", "init_args": {"anomaly": 0}}
        else:
            data = table_data(args, args.file)
            config = data_config(args, data)
        rows = data.train_table.values
        encoder = args.encoder or ("conv" if rows.ndim == 4 else "none")
        return data, encoder_config(args, config, encoder=encoder, rows=len(rows), batch_size=data.batch_size)

    @classmethod
    def of_data(cls, data: RowsDataModule, args: DetectArguments) -> Self:
        if isinstance(data, ImageFolderDataModule):
            raise ValueError(
                "ImageFolderDataModule needs a model with a backbone. TableDataModule serves an autoencoder."
            )
        return cls(data.test_table)

    @classmethod
    def for_run(cls, file: Path, args: DetectArguments, run: SavedRun, detector: LatentAnomalyDetector) -> Self:
        options = ReadOptions(**args.read_options)
        return cls(read_table(file, label=args.label, columns=saved_schema(run.checkpoint), options=options))

    def examine(self, detector: LatentAnomalyDetector, source: str, folder: Path) -> tuple[Scores, Findings]:
        outcome = cast(RowOutcome, detector.score_all(self.table.values))
        return outcome.result, gather_row_findings(outcome, self.table, kind=self.name, source=source)

    def advice(self, args: DetectArguments) -> list[str]:
        column = clock_column(self.table) if args.run is None else None
        return [] if column is None else [advise_time(column)]


def table_data(args: DetectArguments, file: Path) -> TableDataModule:
    """Read the file at once, and say so if it is text."""
    data = TableDataModule(file, label=args.label, options=ReadOptions(**args.read_options))
    try:
        _ = data.train_table
    except ValueError as error:
        if args.read_options.keys() - {"encoding"} or not looks_like_text(file):
            raise
        flags = "--backbone --text-column NAME" if is_named_like_a_table(file) else "--backbone"
        raise ValueError(
            f"{file} looks like lines of text, not a table. To find its odd lines, add {flags}. If it is a table, "
            "give --separator."
        ) from error
    if ".log" in file.suffixes and not args.read_options:
        warnings.warn(f"{file} is read as a table. To find its odd lines as text, add --backbone.", stacklevel=1)
    return data
