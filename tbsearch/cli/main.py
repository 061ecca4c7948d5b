"""The `tbsearch` command. Heavy imports wait until a command needs them."""

import io
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import closing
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
"""Each command's syntax and description, for the help.

The syntax also decides its positional arguments. Each word without `=` is one, and square brackets
make it optional.
"""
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
"""The end of the help, which follows the list of commands."""

_RESUME_HINT = "If a run folder was made, tbsearch resume DIR finishes it."
_AFTER_A_STOP = {
    "run": _RESUME_HINT,
    "resume": _RESUME_HINT,
    "pretrain": _RESUME_HINT,
    "audit": "The same command goes on from here.",
}
"""What to tell a user who interrupts each of the commands that can be taken up again."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code: 0 done, 2 bad input, 1 anything else."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    if not words or words[0] == "help" or {"-h", "--help"} & set(words):
        print(usage())
        return 0
    command = words[0]
    if command == "--version":
        from importlib.metadata import version

        print(f"tbsearch {version('tbsearch')}")
        return 0
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name may have characters that the locale cannot show.
        sys.stdout.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Stop as on Ctrl-C.
    collect_garbage_seldom()
    try:
        if command not in COMMANDS:
            raise InputError(f"Unknown command {command}. {suggest(command, COMMANDS)}")
        _dispatch(command, words[1:])
    except BrokenPipeError:  # The output was piped to a program, such as `head`, that has ended.
        # Python flushes standard output when it exits, which would fail again on the closed pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, SearchError, OSError) as error:
        notes = getattr(error, "__notes__", ())  # Advice that was attached with `add_note`.
        print(f"error: {error}", *notes, sep="\n", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print(f"Stopped. {_AFTER_A_STOP.get(command, '')}".strip(), file=sys.stderr)
        return 1
    return 0


def _dispatch(name: str, words: list[str]) -> None:
    """Parse a command's words, and call the function of its name in `commands`."""
    positional, key_words = _split_words(name, words)
    keys = parse_keys(key_words)

    from tbsearch.cli import commands
    from tbsearch.cli.terminal import Terminal

    with closing(Terminal()) as terminal:
        # `import` is a keyword of Python, so its function is called `import_`.
        function_name = f"{name}_" if iskeyword(name) else name
        run_command = getattr(commands, function_name)
        run_command(positional, keys, terminal)


def _split_words(name: str, words: list[str]) -> tuple[list[str], list[str]]:
    """Return a command's positional words and the others, as its syntax in `COMMANDS` has them."""
    syntax, _ = COMMANDS[name]
    # These are words such as DIR, KIND and [NAME]. "...]" is only the end of a repeated one.
    placeholders = [part for part in syntax.split() if "=" not in part and part != "...]"]
    required = [part for part in placeholders if not part.startswith("[")]
    takes_any_number = "[DIR" in placeholders  # The syntax has "[DIR ...]".
    most = len(words) if takes_any_number else len(placeholders)
    positional = list(takewhile(_may_be_positional, words[:most]))
    key_words = words[len(positional) :]
    takes_keys = "=" in syntax
    if len(positional) < len(required) or (key_words and not takes_keys):
        raise InputError(f"It is written: tbsearch {name} {syntax}")
    return positional, key_words


def _may_be_positional(word: str) -> bool:
    # A folder's name may hold an equals sign.
    return "=" not in word or Path(word).is_dir()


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
    lines = [
        f"  tbsearch {name} {syntax}\n      {description}"
        for name, (syntax, description) in COMMANDS.items()
    ]
    return "\n".join(
        ["Search for cough-audio classifiers without leaking test patients.\n", *lines, "", _KEYS]
    )
