"""`torch-mcde detect`: fit, score and report in one step."""

import warnings
from dataclasses import replace
from pathlib import Path

import torch

from torch_mcde.cli import run_folder
from torch_mcde.cli.arguments import DetectArguments
from torch_mcde.cli.config import config_from_flags, data_from_flags
from torch_mcde.cli.console import print_any_text
from torch_mcde.cli.lightning_cli import DetectorCLI, default_device
from torch_mcde.cli.maps import save_maps
from torch_mcde.cli.series import examine_readings, save_events
from torch_mcde.cli.staging import refuse_foreign_files, staged
from torch_mcde.cli.subject import Subject, subject_for_run, subject_of
from torch_mcde.lightning import LatentAnomalyDetector, TextDataModule
from torch_mcde.lightning.batches import concatenate, scoring_batch_size, to_cpu
from torch_mcde.lightning.data import RowsDataModule
from torch_mcde.lightning.images import image_key
from torch_mcde.lightning.scoring import Scores
from torch_mcde.outliers.row_keys import row_keys
from torch_mcde.progress import with_progress
from torch_mcde.report.findings import Findings
from torch_mcde.report.gather import gather_findings
from torch_mcde.report.gather_images import gather_image_findings, overlays_for
from torch_mcde.report.html import is_report, save_html
from torch_mcde.report.png import save_png
from torch_mcde.report.text import advise_time, describe, describe_events
from torch_mcde.tables import Table
from torch_mcde.tables.clock_hint import clock_column


def detect(args: DetectArguments) -> None:
    """Fit a detector or load one, score the rows, write the run's folder, and print its summary."""
    warnings.filterwarnings("ignore", "Storing .* max_points|No new row can be flagged")  # the summary says both
    source = (args.file or args.config or Path("digits")).resolve()
    out = args.out or run_folder.new_folder(source.stem)
    if args.run is not None:
        _refuse_to_replace(args.run, out)

    names = run_folder.files_to_replace(out)
    if args.file is not None and source.is_relative_to((out / run_folder.OVERLAYS).resolve()):
        raise ValueError(
            f"The run would replace {out / run_folder.OVERLAYS}, which holds its input. Choose another --out."
        )
    if args.backbone is not None:  # before the long work
        refuse_foreign_files(out, [name for name in run_folder.MAP_FILES if name not in names])
    if args.time is not None and run_folder.EVENTS not in names:
        refuse_foreign_files(out, [run_folder.EVENTS])
    if not is_report(out / run_folder.PAGE):  # a user's own page may stand beside a run that wrote none
        refuse_foreign_files(out, [run_folder.PAGE])
    with staged(out, names, overwrite=args.overwrite, optional=run_folder.OPTIONAL_FILES) as scratch:
        if args.run is not None and args.file is not None:
            detector, subject = _load(args, args.run, args.file)
        else:
            detector, subject = _fit(args, scratch, out)
        if subject.readings is not None:
            result, findings = examine_readings(detector, subject.readings, source.name)
            save_events(scratch / run_folder.EVENTS, subject.readings, findings)
        elif detector.inspection is None:
            result, findings = _examine_rows(detector, subject, source.name)
        else:
            result, findings = _examine_images(detector, subject, source.name)
            save_maps(scratch, subject, result, overlays_for(detector, findings.summary.threshold))

        run_folder.save_scores(scratch / run_folder.SCORES, subject.table, result, findings.reasons)
        save_png(findings, scratch / run_folder.PICTURE)
        save_html(findings, scratch / run_folder.PAGE)
        run_folder.save_summary(scratch / run_folder.SUMMARY, findings.summary)
        written = [name for name in (*run_folder.FILES, *run_folder.OPTIONAL_FILES) if (scratch / name).exists()]

    print_any_text(describe(findings.summary, findings.top_rows))
    if findings.timeline is not None:
        print_any_text(describe_events(findings.timeline, findings.reasons))
    elif args.run is None:
        _point_to_time(subject.table)
    print_any_text(f"Saved in {out}: {', '.join(written)}")


def _point_to_time(table: Table) -> None:
    column = clock_column(table)
    if column is not None:
        print_any_text(advise_time(column))


def _refuse_to_replace(run: Path, out: Path) -> None:
    if run.resolve() in (out.resolve(), out.resolve() / run_folder.CHECKPOINT):
        raise ValueError("--out would replace the saved run that --run names. Choose another folder.")


def _fit(args: DetectArguments, scratch: Path, out: Path) -> tuple[LatentAnomalyDetector, Subject]:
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

    subject = subject_of(data, cli.model, args.masks)  # a bad file is refused before the training
    cli.trainer.fit(cli.model, datamodule=data)
    cli.trainer.save_checkpoint(scratch / run_folder.CHECKPOINT, weights_only=False)
    (scratch / run_folder.CONFIG).write_text(cli.parser.dump(cli.config, skip_unset=False), encoding="utf-8")
    return cli.model, subject


def _load(args: DetectArguments, run: Path, file: Path) -> tuple[LatentAnomalyDetector, Subject]:
    """Return a saved detector, and the file's rows in the columns that it was fitted on."""
    checkpoint = run_folder.load_checkpoint(run)
    options = checkpoint["hyper_parameters"]
    if args.backbone is not None and TextDataModule.__name__ not in checkpoint:
        if options.get("backbone") is None:
            raise ValueError(f"{run} was fitted without a backbone. Leave --backbone out, or fit a new run with it.")
        options["backbone"] = args.backbone or options["backbone"]
    detector = run_folder.build_detector(checkpoint, run)
    if args.alarm_rate is not None:
        detector.alarm_rate = args.alarm_rate
    return detector.to(default_device()), subject_for_run(file, args, checkpoint, detector)


def _examine_rows(detector: LatentAnomalyDetector, subject: Subject, source: str) -> tuple[Scores, Findings]:
    result, are_fitted_rows = _score(detector, subject.table)
    findings = gather_findings(detector, subject.table, result, source=source, are_fitted_rows=are_fitted_rows)
    return result, replace(findings, summary=replace(findings.summary, backbone=subject.text_model))


def _examine_images(detector: LatentAnomalyDetector, subject: Subject, source: str) -> tuple[Scores, Findings]:
    """Score images one at a time. A fitted one does not go through the backbone again."""
    keys = []
    results = []
    for place in with_progress(range(len(subject.images)), "scoring", "image"):
        image = subject.images[place]
        keys.append(image_key(image))
        results.append(to_cpu(detector.score(image.unsqueeze(0))))
    are_fitted_rows = detector.was_fitted_on(torch.tensor(keys))
    result = to_cpu(detector.fitted_scores()) if are_fitted_rows else concatenate(results)
    findings = gather_image_findings(
        detector,
        subject.table,
        subject.images,
        result,
        source=source,
        are_fitted_rows=are_fitted_rows,
        masks=subject.masks,
    )
    return result, findings


@torch.no_grad()
def _score(detector: LatentAnomalyDetector, table: Table) -> tuple[Scores, bool]:
    """Return the scores of these rows on the CPU, and whether they are the very rows that were fitted."""
    batches = table.values.split(scoring_batch_size(table.values))
    keys = torch.cat([row_keys(x) for x in batches])
    if detector.was_fitted_on(keys):
        return to_cpu(detector.fitted_scores()), True
    result = concatenate([detector.score(x) for x in with_progress(batches, "scoring", "batch")])
    return to_cpu(result), False
