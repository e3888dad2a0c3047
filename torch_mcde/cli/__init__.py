"""The ``torch-mcde`` command."""

import os
import pickle
import signal
import sys
from collections.abc import Sequence

_HELP = """\
usage: torch-mcde COMMAND [--help] ...

Find anomalies with the Markov Chain Density Estimator.

commands:
  detect    fit, score and report in one step, on a file or on the digits
  fit       train a detector from a config, and save model.ckpt
  validate  log a checkpoint's metrics on the validation rows
  test      log a checkpoint's metrics on the test rows
  predict   write a checkpoint's scores to a CSV file"""


def main(args: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    args = list(sys.argv[1:] if args is None else args)
    if args[:1] in (["-h"], ["--help"]):
        print(_HELP)
        return 0
    if not args or args[0] not in ("detect", "fit", "validate", "test", "predict"):
        print(_HELP, file=sys.stderr)
        return 2
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a kill cleans up as Ctrl-C does
    try:
        _run(args)
    except (KeyboardInterrupt, SystemExit) as error:
        # Lightning turns Ctrl-C into an exit of its own.
        if isinstance(error, SystemExit) and not isinstance(error.__context__, KeyboardInterrupt):
            raise
        print("torch-mcde: interrupted.", file=sys.stderr)
        return 130
    except (ValueError, OSError, ImportError, MemoryError, pickle.UnpicklingError) as error:
        if os.environ.get("TORCH_MCDE_TRACEBACK"):
            raise
        print(f"torch-mcde: error: {str(error) or type(error).__name__}", file=sys.stderr)
        return 1
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    return 0


def _run(args: list[str]) -> None:
    from torch_mcde.cli.arguments import parse

    options = parse(args[1:]) if args[0] == "detect" else None  # before the slow imports, for --help

    from torch_mcde.cli import detect, training

    with training.quiet():
        if options is None:
            training.DetectorCLI(args)
        else:
            detect.run(options)
