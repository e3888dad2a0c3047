"""The arguments of `torch-mcde detect` and `torch-mcde export`. Their help needs neither torch nor pandas."""

import argparse
import dataclasses
import itertools
import re
import typing
from pathlib import Path
from typing import Any, Literal

from torch_mcde.tables import ReadOptions

_FITTING = {"encoder", "novelty", "geometry", "max_points", "seed", "resolution", "window", "prefix"}
_READING = [field.name for field in dataclasses.fields(ReadOptions)]
_CONFIG_FLAG = re.compile(r"(-c|--(config|model|data|trainer|optimizer|lr_scheduler|seed_everything))([.=]|$)")

# The arguments that would be ignored, and are therefore refused.
_NEED_A_FILE = {"run", "label", "backbone", "text_column", "time", "series", "window", "date_order", *_READING}
_EXCLUDED_BY = {
    "run": {"config", *_FITTING},
    "config": {"file", *_FITTING},
    "backbone": {"encoder", "seed"},
    "text_column": {"resolution", "masks"},
    "time": {"backbone", "text_column", "masks", "geometry", "max_points"},
}
_NEED_A_TIME = {"series", "window", "date_order"}  # which a saved run may have
_NEED_A_BACKBONE = {"resolution", "text_column", "masks", "prefix"}  # which a saved run or a config may have


@dataclasses.dataclass(frozen=True, kw_only=True)
class DetectArguments:
    """A field for each flag, with None for those that were not given."""

    file: Path | None
    out: Path | None
    overwrite: bool
    label: str | None
    alarm_rate: float | None
    run: Path | None
    config: Path | None
    encoder: str | None
    novelty: bool | None
    geometry: str | None
    max_points: int | Literal["all"] | None
    seed: int | None
    backbone: str | None  # empty for the default one
    resolution: int | None
    text_column: str | None
    prefix: str | None
    masks: Path | None
    time: list[str] | None
    series: str | None
    window: int | None
    date_order: Any  # a `DateOrder`
    read_options: dict[str, Any]  # only the fields of `ReadOptions` that were given, as a config holds them


def parse(args: list[str]) -> DetectArguments:
    """Parse the arguments that follow `detect`, or exit with a message."""
    parser = argparse.ArgumentParser(
        prog="torch-mcde detect", description="Score the rows of a file, and write a report on the odd ones."
    )
    _add_main_flags(parser)
    _add_fitting_flags(parser)
    _add_series_flags(parser)
    _add_backbone_flags(parser)
    _add_reading_flags(parser)
    _keep_released_abbreviations(parser)

    values = vars(parser.parse_args(args))
    given = {name for name, value in values.items() if value is not None}
    _refuse_ignored(parser, given)
    read_options = {name: values[name] for name in _READING if name in given}
    others = {name: value for name, value in values.items() if name not in _READING}
    return DetectArguments(read_options=read_options, **others)


def parse_export(args: list[str]) -> argparse.Namespace:
    """Parse the arguments that follow `export`, or exit with a message. Its `config` is what LightningCLI parses."""
    parser = argparse.ArgumentParser(
        prog="torch-mcde export",
        description="Write a saved run as an ONNX file, with its encoder and threshold.",
        epilog="A run with classes of your own needs the --config or the --model options that fit took.",
    )
    add = parser.add_argument
    add(
        "run",
        nargs="?",
        type=Path,
        metavar="RUN",
        help="a run's folder, or a checkpoint (default: the config's newest)",
    )
    add("--ckpt_path", type=Path, help=argparse.SUPPRESS)  # as the other commands call RUN
    add("--config", metavar="YAML", help="build the detector from this config, and import the classes that it names")
    add("--out", type=Path, metavar="FILE", help="the file to write (default: model.onnx, beside the checkpoint)")
    add("--overwrite", action="store_true", help="replace FILE if it exists")
    add("--alarm-rate", type=_rate, metavar="RATE", help="the share of normal rows to flag (default: the run's)")
    own, config = _split_off_config(args)
    arguments = parser.parse_args(own)
    arguments.run = arguments.run or arguments.ckpt_path
    arguments.config = config
    if arguments.run is None and not config:
        parser.error("give RUN, or --config")
    return arguments


def _split_off_config(args: list[str]) -> tuple[list[str], list[str]]:
    """Return a command's own arguments, and those of a LightningCLI config, each of which has a value."""
    own: list[str] = []
    config: list[str] = []
    remaining = iter(args)
    for arg in remaining:
        if not _CONFIG_FLAG.match(arg):
            own.append(arg)
        elif "=" in arg:
            config.append(arg)
        else:
            config += [arg, *itertools.islice(remaining, 1)]
    return own, config


def _add_main_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", nargs="?", type=Path, metavar="FILE", help="a table, a folder of images, or text (default: the digits)")
    add("--out", type=Path, metavar="DIR", help="where the results go (default: a new folder in runs/)")
    add("--overwrite", action="store_true", help="replace an earlier run in DIR")
    add("--label", metavar="COLUMN", help="the column that marks anomalies, for evaluation only")
    add("--alarm-rate", type=_rate, metavar="RATE", help="the share of normal rows to flag (default: 0.01)")
    add("--run", type=Path, metavar="DIR", help="score FILE with this saved run, and fit nothing")
    add("--config", type=Path, metavar="YAML", help="take the data and the model from a config")


def _add_fitting_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("fitting").add_argument
    add("--encoder", choices=["none", "mlp", "conv", "vae"], help="default: none for tables, conv for images")
    add("--novelty", action="store_true", default=None, help="the rows of FILE are known to be normal")
    add("--geometry", choices=["auto", "euclidean", "cosine"], help="cosine ignores the length of a row")
    add("--max-points", type=_cap, metavar="N", help='the most rows that the density stores, or "all"')
    add("--seed", type=int, help="for the autoencoder's training (default: 0)")


def _add_series_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("readings over time").add_argument
    add("--time", action="append", metavar="COLUMN", help="score each row in its context (twice for a date and a time)")
    add("--series", metavar="COLUMN", help="the column that tells several machines or sensors apart")
    add("--window", type=_window, metavar="N", help="the readings in a window (default: chosen from FILE)")
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="settles dates such as 01/02/2024")


def _add_backbone_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("photographs and text").add_argument
    add(
        "--backbone",
        nargs="?",
        const="",
        metavar="NAME",
        help="a Hugging Face model or its folder (without NAME: DINOv2-small for images, MiniLM for text)",
    )
    add("--resolution", type=int, metavar="N", help="scale images to the area of N x N pixels (default: 336)")
    add("--masks", type=Path, metavar="DIR", help="masks of the defects, named after their images, for pixel AUROC")
    add("--text-column", metavar="COLUMN", help="the column of text to score (default: each line of FILE)")
    add("--prefix", metavar="TEXT", help="put this before each text (default: the model's own prefix)")


def _keep_released_abbreviations(parser: argparse.ArgumentParser) -> None:
    """argparse takes any unique start of a flag, and these were unique before later flags came."""
    parser.add_argument("--r", dest="run", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--m", "--ma", dest="max_points", type=_cap, help=argparse.SUPPRESS)
    parser.add_argument("--d", dest="decimal", help=argparse.SUPPRESS)


def _add_reading_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each field of `ReadOptions`."""
    group = parser.add_argument_group("reading FILE", "Each is guessed unless you give it.")
    hints = typing.get_type_hints(ReadOptions)
    for field in dataclasses.fields(ReadOptions):
        group.add_argument(spelling(field.name), help=field.metadata.get("help"), **_parsing_of(hints[field.name]))


def _parsing_of(hint: Any) -> dict[str, Any]:
    """Return the keywords that make argparse take an optional field of this type."""
    alternatives = typing.get_args(hint) or [hint]
    types = {typing.get_origin(alternative) or alternative for alternative in alternatives}
    if bool in types:
        return {"action": argparse.BooleanOptionalAction}
    if list in types or tuple in types:
        return {"action": "append"}
    if int in types and str not in types:
        return {"type": int}
    return {"type": str}


def _refuse_ignored(parser: argparse.ArgumentParser, given: set[str]) -> None:
    needing_a_file = given & _NEED_A_FILE
    if needing_a_file and "file" not in given:
        where = ", which comes before it" if min(needing_a_file) == "backbone" else ""  # or it is taken for NAME
        parser.error(f"{spelling(min(needing_a_file))} needs a FILE{where}")
    needing_a_backbone = given & _NEED_A_BACKBONE
    if needing_a_backbone and not given & {"backbone", "run", "config"}:
        parser.error(f"{spelling(min(needing_a_backbone))} needs --backbone")
    needing_a_time = given & _NEED_A_TIME
    if needing_a_time and not given & {"time", "run"}:
        parser.error(f"{spelling(min(needing_a_time))} needs --time")
    for name, excluded in _EXCLUDED_BY.items():
        clashing = given & excluded
        if name in given and clashing:
            parser.error(f"{spelling(name)} cannot be combined with {spelling(min(clashing))}")


def spelling(name: str) -> str:
    """Return an argument's name as the help shows it."""
    if name == "file":
        return "FILE"
    return "--" + name.replace("_", "-")


def _rate(text: str) -> float:
    rate = float(text)
    if not 0 < rate < 1:
        raise argparse.ArgumentTypeError(f"must be between 0 and 1, such as 0.05 for 5% (got {text})")
    return rate


def _window(text: str) -> int:
    if not text.isdecimal() or int(text) < 2:
        raise argparse.ArgumentTypeError(f"must be a number of readings, at least 2 (got {text})")
    return int(text)


def _cap(text: str) -> int | Literal["all"]:
    from torch_mcde.inputs import MIN_ROWS  # which loads torch

    if text == "all":
        return "all"
    if not text.isdecimal() or int(text) < MIN_ROWS:
        raise argparse.ArgumentTypeError(f'must be "all" or a whole number of at least {MIN_ROWS} (got {text})')
    return int(text)
