"""`torch-mcde detect`: fit, score and report in one step."""

import warnings
from pathlib import Path

from torch_mcde.cli import run_folder
from torch_mcde.cli.arguments import DetectArguments, spelling
from torch_mcde.cli.console import print_any_text
from torch_mcde.cli.kinds import KINDS, Input, SavedRun, kind_asked_for, kind_in_summary, kind_served
from torch_mcde.cli.lightning_cli import DetectorCLI, default_device
from torch_mcde.cli.staging import refuse_foreign_files, staged
from torch_mcde.lightning import LatentAnomalyDetector
from torch_mcde.lightning.data import RowsDataModule
from torch_mcde.report.html import is_report, save_html
from torch_mcde.report.png import save_png
from torch_mcde.report.text import describe

_EXTRA_FILES = [name for kind in KINDS.values() for name in kind.extra_files]


def detect(args: DetectArguments) -> None:
    """Fit a detector or load one, score the rows, write the run's folder, and print its summary."""
    warnings.filterwarnings("ignore", "Storing .* max_points|No new row can be flagged")  # the summary says both
    source = (args.file or args.config or Path("digits")).resolve()
    out = args.out or run_folder.new_folder(source.stem)
    if args.run is not None:
        _refuse_to_replace(args.run, out)
    _refuse_to_replace_input(source, out)
    if not is_report(out / run_folder.PAGE):  # a user's own page may stand beside a run that wrote none
        refuse_foreign_files(out, [run_folder.PAGE])

    with staged(out, _files_to_replace(out), overwrite=args.overwrite, optional=_EXTRA_FILES) as scratch:
        if args.run is not None and args.file is not None:
            detector, scored = _load(args, args.run, args.file, out)
        else:
            detector, scored = _fit(args, scratch, out)
        result, findings = scored.examine(detector, source.name, scratch)
        run_folder.save_scores(scratch / run_folder.SCORES, scored.table, result, findings.reasons)
        save_png(findings, scratch / run_folder.PICTURE)
        save_html(findings, scratch / run_folder.PAGE)
        run_folder.save_summary(scratch / run_folder.SUMMARY, findings.summary)
        written = [name for name in (*run_folder.FILES, *scored.extra_files) if (scratch / name).exists()]

    print_any_text(describe(findings.summary, findings.top_rows))
    for remark in scored.remarks(findings, args):
        print_any_text(remark)
    print_any_text(f"Saved in {out}: {', '.join(written)}")


def _fit(args: DetectArguments, scratch: Path, out: Path) -> tuple[LatentAnomalyDetector, Input]:
    """Fit a detector, save it in `scratch` with its config, and return it with the rows to score."""
    if args.config is None:
        kind = kind_asked_for(args)
        data, config = kind.configure(args)
        cli = DetectorCLI(config, run=False)
    else:
        cli = DetectorCLI([f"--config={args.config}"], run=False)
        data = cli.datamodule
        if not isinstance(data, RowsDataModule):
            raise ValueError("detect needs one of torch_mcde's data modules. With your own, use fit and predict.")
        kind = kind_served(cli.model, [base.__name__ for base in type(data).__mro__])
    _check_kind(kind, args, out)
    if args.alarm_rate is not None:
        cli.model.alarm_rate = args.alarm_rate
        cli.model_options(cli.config).alarm_rate = args.alarm_rate
    cli.config.trainer.default_root_dir = str(out.resolve())  # where test and predict look for the checkpoint
    if cli.model.has_own_encoder:
        warnings.warn(run_folder.own_class_advice(out), stacklevel=1)

    scored = kind.of_data(data, args)  # a bad file is refused before the training
    cli.trainer.fit(cli.model, datamodule=data)
    cli.trainer.save_checkpoint(scratch / run_folder.CHECKPOINT, weights_only=False)
    (scratch / run_folder.CONFIG).write_text(cli.parser.dump(cli.config, skip_unset=False), encoding="utf-8")
    return cli.model, scored


def _load(args: DetectArguments, run: Path, file: Path, out: Path) -> tuple[LatentAnomalyDetector, Input]:
    """Return a saved detector, and the file's rows in the columns that it was fitted on."""
    checkpoint = run_folder.load_checkpoint(run)
    options = checkpoint["hyper_parameters"]
    if args.backbone and options.get("backbone") is not None:  # it may have moved
        options["backbone"] = args.backbone
    detector = run_folder.build_detector(checkpoint, run)
    if args.alarm_rate is not None:
        detector.alarm_rate = args.alarm_rate
    kind = kind_in_summary(run_folder.load_summary(run)) if run.is_dir() else kind_served(detector, checkpoint)
    _check_kind(kind, args, out)
    return detector.to(default_device()), kind.for_run(file, args, SavedRun(run, checkpoint), detector)


def _check_kind(kind: type[Input], args: DetectArguments, out: Path) -> None:
    """Before the long work, refuse the flags of other kinds, and files of the user's that are in the way."""
    for other in KINDS.values():
        for flag in sorted(other.flags - kind.flags):
            if getattr(args, flag) is not None:
                takers = " or ".join(taker.name for taker in KINDS.values() if flag in taker.flags)
                raise ValueError(
                    f"{spelling(flag)} needs a run on {takers}. This one is of the kind {kind.name}, and was fitted "
                    f"without {spelling(flag)}."
                )
    replaced = _files_to_replace(out)
    refuse_foreign_files(out, [name for name in kind.extra_files if name not in replaced])


def _files_to_replace(out: Path) -> tuple[str, ...]:
    """Return the names that a new run claims in a folder. An earlier run's extra files must not outlive it."""
    try:
        earlier_kind = kind_in_summary(run_folder.load_summary(out))
    except (OSError, ValueError):
        return run_folder.FILES
    return (*run_folder.FILES, *earlier_kind.extra_files)


def _refuse_to_replace(run: Path, out: Path) -> None:
    if run.resolve() in (out.resolve(), out.resolve() / run_folder.CHECKPOINT):
        raise ValueError("--out would replace the saved run that --run names. Choose another folder.")


def _refuse_to_replace_input(source: Path, out: Path) -> None:
    for name in _EXTRA_FILES:
        if name.endswith("/") and source.is_relative_to((out / name).resolve()):
            raise ValueError(f"The run would replace {out / name}, which holds its input. Choose another --out.")
