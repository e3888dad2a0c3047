"""`torch-mcde detect`: fit, score and report in one step."""

import warnings
from pathlib import Path

import torch
from tqdm import tqdm

from torch_mcde.cli import run_folder
from torch_mcde.cli.arguments import DetectArguments
from torch_mcde.cli.config import config_from_flags, data_from_flags
from torch_mcde.cli.console import print_any_text
from torch_mcde.cli.lightning_cli import DetectorCLI, default_device
from torch_mcde.cli.staging import staged
from torch_mcde.lightning import LatentAnomalyDetector
from torch_mcde.lightning.batches import concatenate, scoring_batch_size, to_cpu
from torch_mcde.lightning.data import RowsDataModule
from torch_mcde.lightning.scoring import Scores
from torch_mcde.outliers.row_keys import row_keys
from torch_mcde.report.gather import gather_findings
from torch_mcde.report.png import save_png
from torch_mcde.report.text import describe
from torch_mcde.tables import ReadOptions, Table, read_table

_PROGRESS_DELAY = 2  # seconds; quicker scoring shows no bar


def detect(args: DetectArguments) -> None:
    """Fit a detector or load one, score the rows, write the run's folder, and print its summary."""
    warnings.filterwarnings("ignore", "Storing .* max_points|No new row can be flagged")  # the summary says both
    source = (args.file or args.config or Path("digits")).resolve()
    out = args.out or run_folder.new_folder(source.stem)
    if args.run is not None:
        _refuse_to_replace(args.run, out)

    with staged(out, run_folder.FILES, overwrite=args.overwrite) as scratch:
        if args.run is not None and args.file is not None:
            detector, table = _load(args, args.run, args.file)
        else:
            detector, table = _fit(args, scratch, out)
        result, are_fitted_rows = _score(detector, table)
        findings = gather_findings(detector, table, result, source=source.name, are_fitted_rows=are_fitted_rows)

        run_folder.save_scores(scratch / run_folder.SCORES, table, result, findings.reasons)
        save_png(findings, scratch / run_folder.PICTURE)
        run_folder.save_summary(scratch / run_folder.SUMMARY, findings.summary)
        written = [name for name in run_folder.FILES if (scratch / name).exists()]

    print_any_text(describe(findings.summary))
    print_any_text(f"Saved in {out}: {', '.join(written)}")


def _refuse_to_replace(run: Path, out: Path) -> None:
    if run.resolve() in (out.resolve(), out.resolve() / run_folder.CHECKPOINT):
        raise ValueError("--out would replace the saved run that --run names. Choose another folder.")


def _fit(args: DetectArguments, scratch: Path, out: Path) -> tuple[LatentAnomalyDetector, Table]:
    """Fit a detector, save it in `scratch` with its config, and return it with the rows to score."""
    if args.config is None:
        data = data_from_flags(args)
        cli = DetectorCLI(config_from_flags(args, data), run=False)
    else:
        cli = DetectorCLI([f"--config={args.config}"], run=False)
        data = cli.datamodule
        if not isinstance(data, RowsDataModule):
            raise ValueError("detect needs a config whose data is one of torch_mcde's data modules.")
    if args.alarm_rate is not None:
        cli.model.alarm_rate = args.alarm_rate
        cli.config.model.alarm_rate = args.alarm_rate
    cli.config.trainer.default_root_dir = str(out.resolve())  # where test and predict look for the checkpoint

    if "encoder" not in cli.model.hparams:
        warnings.warn(run_folder.own_encoder_advice(out), stacklevel=1)

    table = data.test_table  # a bad file is refused before the training
    cli.trainer.fit(cli.model, datamodule=data)
    cli.trainer.save_checkpoint(scratch / run_folder.CHECKPOINT, weights_only=False)
    (scratch / run_folder.CONFIG).write_text(cli.parser.dump(cli.config, skip_unset=False), encoding="utf-8")
    return cli.model, table


def _load(args: DetectArguments, run: Path, file: Path) -> tuple[LatentAnomalyDetector, Table]:
    """Return a saved detector, and the file's rows in the columns that it was fitted on."""
    detector, schema = run_folder.load_detector(run)
    if args.alarm_rate is not None:
        detector.alarm_rate = args.alarm_rate
    table = read_table(file, label=args.label, columns=schema, options=ReadOptions(**args.read_options))
    return detector.to(default_device()), table


@torch.no_grad()
def _score(detector: LatentAnomalyDetector, table: Table) -> tuple[Scores, bool]:
    """Return the scores of these rows on the CPU, and whether they are the very rows that were fitted."""
    batches = table.values.split(scoring_batch_size(table.values))
    keys = torch.cat([row_keys(x) for x in batches])
    if detector.was_fitted_on(keys):
        return to_cpu(detector.fitted_scores()), True
    progress = tqdm(batches, desc="scoring", delay=_PROGRESS_DELAY, unit="batch")
    result = concatenate([detector.score(x) for x in progress])
    return to_cpu(result), False
