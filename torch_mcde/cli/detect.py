"""``torch-mcde detect``: fit, score and report in one step."""

import math
import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from torch_mcde import report
from torch_mcde.cli import outputs
from torch_mcde.cli.training import DetectorCLI
from torch_mcde.lightning import DigitsDataModule, LatentAnomalyDetector, TableDataModule
from torch_mcde.lightning.batches import Columns, batch_rows, checksum, concatenate, keys
from torch_mcde.lightning.data import RowsDataModule
from torch_mcde.tables import ReadOptions, Table, read_table


def epochs_for(rows: int, batch_size: int) -> int:
    """Return how long an autoencoder trains: about 1,000 steps, in whole epochs, and at most 100 of them."""
    return min(math.ceil(1000 * batch_size / max(rows, 1)), 100)


def run(args: Namespace) -> None:
    """Carry out the command whose arguments these are."""
    warnings.filterwarnings("ignore", "Storing .* max_points|No new row can be flagged")  # the summary says both
    source = args.file or args.config or Path("digits")
    out = args.out or outputs.new_folder(source.resolve().stem)
    if args.run and args.run.resolve() in (out.resolve(), out.resolve() / "model.ckpt"):
        raise ValueError("--out would replace the saved run that --run names. Choose another folder.")
    with outputs.staged(out, outputs.RUN_FILES, overwrite=args.overwrite) as scratch:
        detector, table = _load(args) if args.run else _fit(args, scratch, out)
        result, fitted = _score(detector, table)
        reasons = report.reasons(detector, table, result)
        summary = {"source": source.resolve().name} | report.summarize(detector, table, result, fitted)
        outputs.save_scores(scratch / "scores.csv", table, result, reasons)
        report.draw(scratch / "report.png", detector, table, result, reasons, summary)
        outputs.save_summary(scratch, summary)
        written = [name for name in outputs.RUN_FILES if (scratch / name).exists()]
    text, encoding = f"{report.describe(summary)}\nSaved in {out}: {', '.join(written)}", sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))


def _fit(args: Namespace, scratch: Path, out: Path) -> tuple[LatentAnomalyDetector, Table]:
    """Fit a detector, save it with its config, and return it with the rows to score."""
    if args.config:
        cli = DetectorCLI([f"--config={args.config}"], run=False)
        data = cli.datamodule
        if not isinstance(data, RowsDataModule):
            raise ValueError("detect needs a config whose data is one of torch_mcde's data modules.")
    else:
        data, settings = _configure(args)
        cli = DetectorCLI(settings, run=False)
    if args.alarm_rate:
        cli.model.alarm_rate = cli.config.model.alarm_rate = args.alarm_rate
    cli.config.trainer.default_root_dir = str(out.resolve())  # where test and predict look for model.ckpt
    table = data.test_table  # a bad file is refused before the training
    cli.trainer.fit(cli.model, datamodule=data)
    cli.trainer.save_checkpoint(scratch / "model.ckpt", weights_only=False)
    (scratch / "config.yaml").write_text(cli.parser.dump(cli.config, skip_none=False), encoding="utf-8")
    return cli.model, table


def _configure(args: Namespace) -> tuple[RowsDataModule, dict[str, Any]]:
    """Return the data that the flags name, and the config that they stand for."""
    data: RowsDataModule = DigitsDataModule()
    source: dict[str, Any] = {"anomaly": 0}
    if args.file:
        data = TableDataModule(args.file, label=args.label, options=ReadOptions(**args.options))
        source = {"path": str(args.file.resolve()), "label": args.label, "options": args.options or None}
    rows = data.train_table.values
    epochs = epochs_for(len(rows), data.batch_size)
    scorer: dict[str, Any] = {"novelty": bool(args.novelty or not args.file)}
    if args.geometry:
        scorer["geometry"] = args.geometry
    if args.max_points:
        scorer["max_points"] = None if args.max_points == "all" else args.max_points
    encoder = args.encoder or ("conv" if rows.ndim == 4 else "none")
    return data, {
        "seed_everything": args.seed or 0,
        "trainer": {} if encoder == "none" else {"max_epochs": epochs, "check_val_every_n_epoch": epochs},
        "model": {
            "encoder": encoder,
            "scorer": {"class_path": "torch_mcde.OutlierScorer", "init_args": scorer},
        },
        "data": {"class_path": f"torch_mcde.lightning.{type(data).__name__}", "init_args": source},
    }


def _load(args: Namespace) -> tuple[LatentAnomalyDetector, Table]:
    """Return a saved detector, and FILE's rows in the columns that it was fitted on."""
    checkpoint = outputs.load_checkpoint(args.run)
    detector = LatentAnomalyDetector(**checkpoint["hyper_parameters"])
    detector.load_state_dict(checkpoint["state_dict"])
    if args.alarm_rate:
        detector.alarm_rate = args.alarm_rate
    schema = checkpoint.get("TableDataModule", {}).get("schema")
    table = read_table(args.file, label=args.label, columns=schema, options=ReadOptions(**args.options))
    return detector.to("cuda" if torch.cuda.is_available() else "cpu"), table


@torch.no_grad()
def _score(detector: LatentAnomalyDetector, table: Table) -> tuple[Columns, bool]:
    """Return the result for these rows, and whether they are the very rows that were fitted."""
    chunks = table.values.split(batch_rows(table.values))
    if fitted := detector._checksum == checksum(torch.cat([keys(x) for x in chunks])):
        result = detector.fitted_scores()
    else:
        result = concatenate([detector.score(x) for x in tqdm(chunks, desc="scoring", delay=2, unit="batch")])
    return {name: value.cpu() for name, value in result.items()}, fitted
