"""The `tbsearch` command. Heavy imports wait until a command needs them."""

import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

from tbsearch.errors import InputError, SearchError, suggest

COMMANDS = {
    "run": ("space=NAME|FILE [data=MANIFEST] [out=DIR] [key=value ...]", "search, select and test"),
    "resume": ("DIR", "finish a run that was stopped"),
    "pretrain": ("space=NAME|FILE data=MANIFEST [out=DIR] [key=value ...]", "pre-train networks"),
    "spaces": ("[NAME]", "list the shipped spaces, or show one"),
    "ui": ("[port=5000]", "serve the MLflow UI on this machine"),
}
_KEYS = """\
Without data=, run uses a synthetic cohort. Common keys:
  seed=0                    fixes splits, sampling and training
  folds.outer=3 folds.inner=4 folds.file=splits.csv
  search.trials=N           configurations per outer fold
  search.sampler=auto       auto, grid, random, qmc or tpe
  search.scheduler=asha     asha or none
  search.parallel=N         trials at once (default: as many as fit)
  train.epochs=3            pin a value of the space
  model.heads=4,8           or give it other choices
  clinical.columns=age,sex  fuse clinical columns with the audio score

Exit codes: 0 done, 2 bad input, 1 anything else."""


def main(arguments: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if arguments is None else arguments)
    if not words or words[0] == "help" or {"-h", "--help"} & set(words):
        print(usage())
        return 0
    if words[0] == "--version":
        print(f"tbsearch {import_module('importlib.metadata').version('tbsearch')}")
        return 0
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if words[0] not in COMMANDS:
            raise InputError(f"Unknown command {words[0]}. {suggest(words[0], COMMANDS)}")
        getattr(import_module("tbsearch.cli.commands"), words[0])(words[1:])
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, SearchError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print(
            "Stopped. If a run folder was made, tbsearch resume DIR finishes it.", file=sys.stderr
        )
        return 1
    return 0


def usage() -> str:
    lines = [f"  tbsearch {name} {form}\n      {what}" for name, (form, what) in COMMANDS.items()]
    return "\n".join(
        ["Search for cough-audio classifiers without leaking test patients.\n", *lines, "", _KEYS]
    )
