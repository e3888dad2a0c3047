"""The `torch-mcde` command. This file chooses the subcommand, and turns failures into exit statuses.

It imports the others only when they are needed, so that the help and Ctrl-C do not wait for torch.
"""

import contextlib
import os
import pickle
import signal
import sys
from collections.abc import Iterator, Sequence

import torch_mcde

_COMMANDS = ("detect", "export", "fit", "validate", "test", "predict")
_HELP = """\
usage: torch-mcde [--version] COMMAND [--help] ...

Find anomalies with the Markov Chain Density Estimator.

commands:
  detect    fit, score and report in one step, on a file or on the digits
  export    write a saved run as an ONNX file
  fit       train a detector from a config, and save model.ckpt
  validate  log a checkpoint's metrics on the validation rows
  test      log a checkpoint's metrics on the test rows
  predict   write a checkpoint's scores to a CSV file"""

# Ctrl-C, a request to end, and a closed terminal, which Windows does not signal.
STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]

_SUCCESS = 0
_FAILURE = 1
_WRONG_ARGUMENTS = 2
_INTERRUPTED = 130  # as shells report Ctrl-C

# What a user's input or machine can cause. Any other error is a bug, and keeps its traceback.
_EXPECTED_ERRORS = (ValueError, OSError, ImportError, MemoryError, pickle.UnpicklingError)


def main(args: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    args = list(sys.argv[1:] if args is None else args)
    command = args[0] if args else None
    if command in ("-h", "--help"):
        print(_HELP)
        return _SUCCESS
    if command == "--version":
        print(f"torch-mcde {torch_mcde.__version__}")
        return _SUCCESS
    if command not in _COMMANDS:
        print(_HELP, file=sys.stderr)
        return _WRONG_ARGUMENTS

    try:
        with _stops_as_keyboard_interrupt():
            if command == "detect":
                _run_detect(args[1:])
            elif command == "export":
                _run_export(args[1:])
            else:
                _run_lightning_cli(args)
    except KeyboardInterrupt:
        print("torch-mcde: interrupted.", file=sys.stderr)
        return _INTERRUPTED
    except _EXPECTED_ERRORS as error:
        if os.environ.get("TORCH_MCDE_TRACEBACK"):
            raise
        print(f"torch-mcde: error: {str(error) or type(error).__name__}", file=sys.stderr)
        return _FAILURE
    return _SUCCESS


@contextlib.contextmanager
def _stops_as_keyboard_interrupt() -> Iterator[None]:
    """Make all `STOP_SIGNALS` raise `KeyboardInterrupt`, so that the command cleans up."""
    handlers = {number: signal.getsignal(number) for number in STOP_SIGNALS}
    for number, handler in handlers.items():
        if number == signal.SIGTERM or handler == signal.SIG_DFL:  # under nohup, SIGHUP stays ignored
            signal.signal(number, signal.default_int_handler)
    try:
        yield
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):  # Lightning turns Ctrl-C into an exit of its own
            raise KeyboardInterrupt from error
        raise
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _run_detect(args: list[str]) -> None:
    from torch_mcde.cli.arguments import parse

    arguments = parse(args)  # before Lightning loads, which --help does not need

    from torch_mcde.cli.console import quiet
    from torch_mcde.cli.detect import detect

    with quiet():
        detect(arguments)


def _run_export(args: list[str]) -> None:
    from torch_mcde.cli.arguments import parse_export

    arguments = parse_export(args)

    from torch_mcde.cli.console import quiet
    from torch_mcde.cli.export import export

    with quiet():
        export(arguments)


def _run_lightning_cli(args: list[str]) -> None:
    from torch_mcde.cli.console import quiet
    from torch_mcde.cli.lightning_cli import DetectorCLI

    with quiet():
        DetectorCLI(args)
