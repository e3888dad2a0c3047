"""`torch-mcde detect`: fit, score and report in one step."""

import warnings
from dataclasses import replace
from pathlib import Path

from lightning.pytorch import Trainer

from torch_mcde.cli import own_files, run_folder
from torch_mcde.cli.arguments import DetectArguments, spelling
from torch_mcde.cli.console import print_any_text, recorded_warnings
from torch_mcde.cli.destination import Destination, inputs_of
from torch_mcde.cli.kinds import KINDS, Input, SavedRun, kind_asked_for, kind_in_summary, kind_served
from torch_mcde.cli.lightning_cli import DetectorCLI, default_device
from torch_mcde.lightning import LatentAnomalyDetector
from torch_mcde.lightning.data import RowsDataModule
from torch_mcde.report.html import save_html
from torch_mcde.report.png import save_png
from torch_mcde.report.text import describe


def detect(args: DetectArguments) -> None:
    """Fit a detector or load one, score the rows, write the run's folder, and print its summary."""
    warnings.filterwarnings("ignore", "Storing .* max_points|No new row can be flagged")  # the summary says both
    source = (args.file or args.config or Path("digits")).resolve()
    out = args.out or run_folder.new_folder(source.stem)
    if args.run is not None:
        _refuse_to_replace(args.run, out)
    inputs = [path for path in (args.file, args.masks, args.run) if path is not None]
    destination = Destination(out, lambda: own_files.of_run(out), args.overwrite, inputs)
    names = (*(run_folder.MODEL_FILES if args.run is None else ()), *run_folder.RESULT_FILES)

    with destination.staged(names) as scratch, recorded_warnings() as warned:
        trainer = None
        if args.run is not None and args.file is not None:
            detector, scored = _load(args, args.run, args.file, destination)
        else:
            detector, scored, trainer = _fit(args, scratch, destination)
        result, findings = scored.examine(detector, source.name, scratch)
        advice = scored.advice(args)

        if trainer is not None:  # only now, so that a kill during the long work leaves no copy of the rows
            run_folder.save_checkpoint(scratch / run_folder.CHECKPOINT, trainer)
        run_folder.save_scores(scratch / run_folder.SCORES, scored.table, result, findings.reasons)
        save_png(findings, scratch / run_folder.PICTURE)
        findings = replace(findings, summary=replace(findings.summary, warnings=[*warned, *advice]))
        save_html(findings, scratch / run_folder.PAGE)
        run_folder.save_summary(scratch / run_folder.SUMMARY, findings.summary)
        written = [name for name in (*names, *scored.extra_files) if (scratch / name).exists()]

    print_any_text(describe(findings.summary, findings.top_rows))
    for remark in (*scored.remarks(findings, args), *advice):
        print_any_text(remark)
    print_any_text(f"Saved in {out}: {', '.join(written)}")


def _fit(
    args: DetectArguments, scratch: Path, destination: Destination
) -> tuple[LatentAnomalyDetector, Input, Trainer]:
    """Fit a detector, save its config in `scratch`, and return it with the rows to score and its Trainer."""
    out = destination.folder
    if args.config is None:
        kind = kind_asked_for(args)
        destination.check(kind.extra_files)  # before the file is read
        data, config = kind.configure(args)
        cli = DetectorCLI(config, run=False)
    else:
        cli = DetectorCLI([f"--config={args.config}"], run=False)
        data = cli.datamodule
        if not isinstance(data, RowsDataModule):
            raise ValueError("detect needs one of torch_mcde's data modules. With your own, use fit and predict.")
        kind = kind_served(cli.model, [base.__name__ for base in type(data).__mro__])
    if args.alarm_rate is not None:
        cli.model.alarm_rate = args.alarm_rate
        cli.model_options(cli.config).alarm_rate = args.alarm_rate
    cli.config.trainer.default_root_dir = str(out.resolve())  # where test and predict look for the checkpoint
    saved_config = scratch / run_folder.CONFIG
    saved_config.write_text(cli.parser.dump(cli.config, skip_unset=False), encoding="utf-8")
    destination.inputs += [path for path in inputs_of(cli.config) if not _is_copy(path, saved_config)]
    _check_kind(kind, args, destination)
    if cli.model.has_own_encoder:
        warnings.warn(run_folder.own_class_advice(out), stacklevel=1)

    scored = kind.of_data(data, args)  # a bad file is refused before the training
    cli.trainer.fit(cli.model, datamodule=data)
    return cli.model, scored, cli.trainer


def _is_copy(path: Path, config: Path) -> bool:
    """A run may be repeated in its own folder from its own config, as long as that stays the same."""
    return path.name == config.name and path.is_file() and path.read_bytes() == config.read_bytes()


def _load(
    args: DetectArguments, run: Path, file: Path, destination: Destination
) -> tuple[LatentAnomalyDetector, Input]:
    """Return a saved detector, and the file's rows in the columns that it was fitted on."""
    checkpoint = run_folder.load_checkpoint(run)
    options = checkpoint["hyper_parameters"]
    if args.backbone and options.get("backbone") is not None:  # it may have moved
        options["backbone"] = args.backbone
    detector = run_folder.build_detector(checkpoint, run)
    if args.alarm_rate is not None:
        detector.alarm_rate = args.alarm_rate
    kind = kind_in_summary(run_folder.load_summary(run)) if run.is_dir() else kind_served(detector, checkpoint)
    _check_kind(kind, args, destination)
    return detector.to(default_device()), kind.for_run(file, args, SavedRun(run, checkpoint), detector)


def _check_kind(kind: type[Input], args: DetectArguments, destination: Destination) -> None:
    """Before the long work, refuse the flags of other kinds, and files of the user's that are in the way."""
    for other in KINDS.values():
        for flag in sorted(other.flags - kind.flags):
            if getattr(args, flag) is not None:
                takers = " or ".join(taker.name for taker in KINDS.values() if flag in taker.flags)
                history = "" if args.run is None else f", and was fitted without {spelling(flag)}"
                raise ValueError(f"{spelling(flag)} needs a run on {takers}. This is of the kind {kind.name}{history}.")
    destination.check(kind.extra_files)


def _refuse_to_replace(run: Path, out: Path) -> None:
    if run.resolve() in (out.resolve(), out.resolve() / run_folder.CHECKPOINT):
        raise ValueError("--out would replace the saved run that --run names. Choose another folder.")
