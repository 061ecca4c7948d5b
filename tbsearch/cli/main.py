"""The `tbsearch` command. Heavy imports wait until a command needs them."""

import io
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import closing
from importlib import import_module
from itertools import takewhile
from keyword import iskeyword
from pathlib import Path

from tbsearch.base.machine import collect_garbage_seldom
from tbsearch.errors import InputError, SearchError, suggest

COMMANDS = {
    "run": (
        "[data=MANIFEST] [space=auto|NAME|FILE] [out=DIR] [key=value ...]",
        "search, select and test",
    ),
    "resume": (
        "DIR [search.trials=N] [search.time=2h] [retry=true]",
        "finish a stopped run, or extend one",
    ),
    "status": ("DIR", "show how far a run has come"),
    "doctor": (
        "[space=auto|NAME|FILE] [storage=DIR] [start=true]",
        "check this machine, or each node and GPU of the cluster",
    ),
    "spaces": ("[NAME]", "list the shipped spaces, or show one"),
    "ui": ("[port=5000]", "serve the MLflow UI on this machine"),
    "import": (
        "KIND DIR out=MANIFEST [layout=class/site/patient] [corrections=FILE]",
        "list a download: coda, coda-longitudinal, tbscreen, cidrz, coswara, coughvid,\n"
        "      covid19-cough, sharan, or folders (class/patient/file)",
    ),
    "check": (
        "data=MANIFEST [model=DIR|yamnet.h5] [files=FILE] [out=MANIFEST]",
        "describe a dataset and its faults; out= keeps the good rows",
    ),
    "segment": (
        "[model=DIR|yamnet.h5] data=MANIFEST|AUDIO out=FILE [scores=FILE] [labels=DIR] "
        "[joined=DIR]",
        "find the coughs in recordings",
    ),
    "pretrain": ("space=NAME|FILE data=MANIFEST [out=DIR] [key=value ...]", "pre-train networks"),
    "report": ("DIR [subgroups=COLUMNS] [prevalence=0.01]", "write a run's report.html again"),
    "compare": (
        "DIR DIR [DIR ...] [out=FILE]",
        "set runs on the same splits side by side, or predict's files for one labelled cohort",
    ),
    "audit": (
        "KIND DIR [repeats=N]",
        "repeat the search: permutation, identity, splits or learning-curve",
    ),
    "explain": ("KIND DIR [fold=0]", "draw attention, idealised, bands, embeddings or filters"),
    "predict": (
        "model=DIR data=MANIFEST|AUDIO out=FILE [segment=energy|DIR] "
        "[threshold=RULE|0.3] [fold=N|all]",
        "score new patients; with labels, validate the model on them",
    ),
    "adapt": (
        "model=DIR data=MANIFEST out=DIR [threshold=RULE] [referral=0.2] [prevalence=0.02]",
        "set a model's threshold for a new clinic, on its own people",
    ),
    "export": (
        "DIR out=FILE.onnx [threshold=RULE|0.3] [fold=N|all] [precision=int8]",
        "write the model as one ONNX file, for a phone or a browser",
    ),
}
"""Each command's syntax and description. The syntax also decides its positional arguments."""
_KEYS = """\
Without data=, run uses a synthetic cohort. Common keys:
  seed=0                    fixes splits, sampling and training
  folds.outer=3 folds.inner=4 folds.file=splits.csv
  search.trials=N           configurations per outer fold
  search.sampler=auto       auto, grid, random, qmc or tpe
  search.scheduler=asha     asha or none
  search.parallel=N         trials at once (default: as many as fit)
  search.time=2h            a wall-clock budget; auto then goes on to networks
  budget.megabytes=1        the size of each fold's winner; also budget.mflops
  recipe=paper              a paper's space with that paper's exact recipe
  threshold=sensitivity:0.9 or eer, youden, corner, specificity:0.7
  data.labels=lab.xlsx      labels from a table of their own, joined by patient
  data.device=phone         the column of each clip's device; also data.visit, data.sound
  data.on_error=skip        go on without faulty rows
  storage=s3://BUCKET/DIR   or a shared folder: needed on several machines
  train.epochs=3            pin a value of the space
  model.heads=4,8           or give it other choices
  clinical.columns=age,sex  fuse clinical columns with the audio score

Exit codes: 0 done, 2 bad input, 1 anything else."""

_AFTER_A_STOP = {
    **dict.fromkeys(
        ["run", "resume", "pretrain"], "If a run folder was made, tbsearch resume DIR finishes it."
    ),
    "audit": "The same command goes on from here.",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code: 0 done, 2 bad input, 1 anything else."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    if not words or words[0] == "help" or {"-h", "--help"} & set(words):
        print(usage())
        return 0
    if words[0] == "--version":
        print(f"tbsearch {import_module('importlib.metadata').version('tbsearch')}")
        return 0
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name that the locale cannot show.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    collect_garbage_seldom()
    try:
        if words[0] not in COMMANDS:
            raise InputError(f"Unknown command {words[0]}. {suggest(words[0], COMMANDS)}")
        _dispatch(words[0], words[1:])
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, SearchError, OSError) as error:
        print(f"error: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print(f"Stopped. {_AFTER_A_STOP.get(words[0], '')}".strip(), file=sys.stderr)
        return 1
    return 0


def _dispatch(name: str, words: list[str]) -> None:
    form = COMMANDS[name][0]
    plain = [part for part in form.split() if "=" not in part and part != "...]"]
    needed = sum(not part.startswith("[") for part in plain)
    most = len(words) if "[DIR" in plain else len(plain)
    # A folder's name may hold an equals sign.
    given = list(takewhile(lambda w: "=" not in w or Path(w).is_dir(), words[:most]))
    if len(given) < needed or (words[len(given) :] and "=" not in form):
        raise InputError(f"It is written: tbsearch {name} {form}")
    keys = parse_keys(words[len(given) :])

    from tbsearch.cli import commands
    from tbsearch.cli.terminal import Terminal

    with closing(Terminal()) as terminal:
        getattr(commands, f"{name}_" if iskeyword(name) else name)(given, keys, terminal)


def parse_keys(words: list[str]) -> dict[str, str]:
    """Parse `key=value` words. Raise `InputError` for any other word or a repeated key."""
    keys: dict[str, str] = {}
    for word in words:
        key, equals, value = word.partition("=")
        if not (equals and key) or key.startswith("-"):
            raise InputError(f"Expected key=value, such as space=logistic, but got {word!r}")
        if key in keys:
            raise InputError(f"{key} is given twice: as {keys[key]} and as {value}")
        keys[key] = value
    return keys


def usage() -> str:
    lines = [f"  tbsearch {name} {form}\n      {what}" for name, (form, what) in COMMANDS.items()]
    return "\n".join(
        ["Search for cough-audio classifiers without leaking test patients.\n", *lines, "", _KEYS]
    )
