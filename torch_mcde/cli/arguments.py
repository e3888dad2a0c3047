"""The arguments of ``torch-mcde detect``."""

import argparse
import dataclasses
import typing
from pathlib import Path
from typing import Any

from torch_mcde.tables import ReadOptions

_FITTING = ("encoder", "novelty", "geometry", "max_points", "seed")


def _rate(text: str) -> float:
    if not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError(f"must be between 0 and 1, such as 0.05 for 5% (got {text})")
    return float(text)


def _cap(text: str) -> int | str:
    if text != "all" and not (text.isdecimal() and int(text) >= 3):
        raise argparse.ArgumentTypeError(f'must be "all" or a whole number of at least 3 (got {text})')
    return text if text == "all" else int(text)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _reader_flag(hint: Any) -> dict[str, Any]:
    """Return how argparse takes an optional field of this type."""
    kinds = {typing.get_origin(kind) or kind for kind in typing.get_args(hint) or [hint]}
    if bool in kinds:
        return {"action": argparse.BooleanOptionalAction}
    if kinds & {list, tuple}:
        return {"action": "append"}
    return {"type": int if int in kinds and str not in kinds else str}


def parse(args: list[str]) -> argparse.Namespace:
    """Parse the arguments. Those that were not given are None; the reader's are gathered in ``options``."""
    parser = argparse.ArgumentParser(
        prog="torch-mcde detect", description="Score the rows of a file, and write a report on the odd ones."
    )
    add = parser.add_argument
    add(
        "file",
        nargs="?",
        type=Path,
        metavar="FILE",
        help="a table or a folder of images (default: the digits)",
    )
    add("--out", type=Path, metavar="DIR", help="where the results go (default: a new folder in runs/)")
    add("--overwrite", action="store_true", help="replace an earlier run in DIR")
    add("--label", metavar="COLUMN", help="the column that marks anomalies, for evaluation only")
    add("--alarm-rate", type=_rate, metavar="RATE", help="the share of normal rows to flag (default: 0.01)")
    add("--run", type=Path, metavar="DIR", help="score FILE with this saved run, and fit nothing")
    add("--config", type=Path, metavar="YAML", help="take the data and the model from a config")

    add = parser.add_argument_group("fitting").add_argument
    add("--encoder", choices=["none", "mlp", "conv", "vae"], help="default: none for tables, conv for images")
    add("--novelty", action="store_true", default=None, help="the rows of FILE are known to be normal")
    add("--geometry", choices=["euclidean", "cosine"], help="cosine ignores the length of a row")
    add("--max-points", type=_cap, metavar="N", help='the most rows that the density stores, or "all"')
    add("--seed", type=int, help="for the autoencoder's training (default: 0)")

    add = parser.add_argument_group("reading FILE", "Each is guessed unless you give it.").add_argument
    hints = typing.get_type_hints(ReadOptions)
    for field in dataclasses.fields(ReadOptions):
        add(_flag(field.name), help=field.metadata.get("help"), **_reader_flag(hints[field.name]))

    parsed = parser.parse_args(args)
    given = {name: value for name, value in vars(parsed).items() if value is not None}
    parsed.options = {name: given[name] for name in hints if name in given}
    if parsed.file is None and (stray := given.keys() & {"run", "label", *hints}):
        parser.error(f"{_flag(min(stray))} needs a FILE")
    for name, others in [("run", {"config", *_FITTING}), ("config", {"file", *_FITTING})]:
        if name in given and (stray := given.keys() & others):
            parser.error(f"--{name} cannot be combined with {_flag(min(stray)).replace('--file', 'FILE')}")
    return parsed
