"""Lines or cells of text, which a sentence model turns into rows."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self, cast

from torch_mcde.cli.arguments import DetectArguments
from torch_mcde.cli.config import Config, data_config, scorer_config
from torch_mcde.cli.kinds.base import Input, SavedRun
from torch_mcde.encoders.pretrained import TEXT_MODEL, Identity, full_name
from torch_mcde.lightning import LatentAnomalyDetector, TextDataModule
from torch_mcde.lightning.pipelines.rows import RowOutcome
from torch_mcde.outliers import Scores
from torch_mcde.report.findings import Findings
from torch_mcde.report.gather_rows import gather_row_findings
from torch_mcde.tables import ReadOptions
from torch_mcde.tables.texts import refuse_table_as_lines


@dataclass(frozen=True)
class TextInput(Input):
    name = "text"
    flags = frozenset({"backbone", "text_column", "prefix"})

    model: Identity | None  # which made the rows

    @staticmethod
    def is_asked_for(args: DetectArguments) -> bool:
        return args.backbone is not None

    @staticmethod
    def is_served_by(detector: LatentAnomalyDetector, data_modules: Collection[str]) -> bool:
        return TextDataModule.__name__ in data_modules

    @staticmethod
    def configure(args: DetectArguments) -> tuple[TextDataModule, Config]:
        assert args.file is not None
        if not args.file.exists():
            raise FileNotFoundError(f"There is no file or folder {args.file}.")
        data = _text_data(args.file, args, model=full_name(args.backbone or TEXT_MODEL), column=args.text_column)
        if args.resolution is not None:
            raise ValueError(f"--resolution is for images, but {args.file} is read as text.")
        scorer = scorer_config(args)
        scorer["init_args"].setdefault("geometry", "cosine")  # sentence models are trained for it
        return data, {
            "seed_everything": 0,
            "model": {"encoder": "none", "scorer": scorer},
            "data": data_config(args, data, model=data.model, column=data.column, prefix=data.prefix),
        }

    @classmethod
    def of_data(cls, data: TextDataModule, args: DetectArguments) -> Self:
        return cls(data.test_table, data.model_identity)

    @classmethod
    def for_run(cls, file: Path, args: DetectArguments, run: SavedRun, detector: LatentAnomalyDetector) -> Self:
        saved = run.checkpoint[TextDataModule.__name__]
        model = args.backbone or saved["model"]["name"]
        data = _text_data(file, args, model=model, column=args.text_column or saved["column"])
        data.load_state_dict(saved)
        return cls.of_data(data, args)

    def examine(self, detector: LatentAnomalyDetector, source: str, folder: Path) -> tuple[Scores, Findings]:
        outcome = cast(RowOutcome, detector.score_all(self.table.values))
        findings = gather_row_findings(outcome, self.table, kind=self.name, source=source)
        return outcome.result, replace(findings, summary=replace(findings.summary, backbone=self.model))


def _text_data(file: Path, args: DetectArguments, *, model: str, column: str | None) -> TextDataModule:
    refuse_table_as_lines(file, column)
    options = ReadOptions(**args.read_options)
    return TextDataModule(file, model=model, column=column, label=args.label, options=options, prefix=args.prefix)
