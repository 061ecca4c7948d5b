"""Prints a run's results, its status and its predictions.

Modules that are slow to load are imported inside the functions, so that other commands start fast.
"""

import os
import shlex
import textwrap
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from tbsearch.cli.terminal import Terminal, duration, progress_table
from tbsearch.config.settings import FINAL
from tbsearch.errors import pluralize
from tbsearch.results.text_table import bounds, metric_name, with_interval

if TYPE_CHECKING:
    from tbsearch.apply.adapt import AdaptedModel
    from tbsearch.apply.predict import Prediction
    from tbsearch.results.result import Result
    from tbsearch.results.status import Status
    from tbsearch.results.text_table import Table

_UNFINISHED_SHOWN = 10
"""The most unfinished trials that `tbsearch status` lists."""
_KEYS_SHARED_WITH_ADAPT = ("model", "data", "segment", "fold", "site", "encoder", "same_ids")
"""The prefixes of the keys of `predict` that `adapt` takes too, such as `data` in `data.label`."""
_BREAKDOWNS = ("devices", "sounds", "negatives")
"""The names of the tables of results by device, by kind of sound and by kind of negative."""
# A summary should fit one screen, so it has these limits. The report has the rest.
_FOLDS_SHOWN = 5
"""With more folds than this, neither their table nor their winners are printed."""
_GROUPS_SHOWN = 10
"""A table of `_BREAKDOWNS` with more rows than this is not printed."""
_WIDTH = 150
"""The most characters in the line about a winner."""


def show_result(result: "Result | Path", terminal: Terminal) -> None:
    """Print a search's test results or, given a pre-training's folder, how to use its weights."""
    from tbsearch.reporting.tables import run_tables

    say = terminal.note
    terminal.close()  # This ends the live table of progress, so that the results come below it.
    if isinstance(result, Path):
        say(
            f"\nUse these weights with: train.pretrained=true pretrain.weights={shell_path(result)}"
        )
        return
    tables = run_tables(result)
    _show_tables(result, tables, terminal)
    _show_search(result, terminal)
    _show_auc(result, tables, terminal)
    _show_decisions(result, terminal)
    folder = result.folder
    say(f"Run folder: {shell_path(result.path)}")
    if folder.report.exists():
        say(f"Report: {shell_path(folder.report)}")
    if folder.read_config().parsed_settings.mlflow.enabled:
        say("Browse the trials: tbsearch ui")


def _show_tables(result: "Result", tables: "dict[str, Table]", terminal: Terminal) -> None:
    """Print the tables that are short enough, and each fold's winner."""
    say = terminal.note
    # The tables' notes are left off here. `_show_auc` prints two of them beside the AUC.
    # A score that fuses audio and clinical columns is always shown with each part's figures.
    if "fusion" in tables:
        terminal.show(replace(tables["fusion"], note=""))
    for name in _BREAKDOWNS:
        if name in tables and len(tables[name].rows) <= _GROUPS_SHOWN:
            terminal.show(replace(tables[name], note=""))
    if len(result.record.folds) <= _FOLDS_SHOWN:
        terminal.show(tables["folds"])
        say("")
        for fold, model, *_, choices in tables["winners"].rows:
            name = "Final model" if fold == FINAL else f"Fold {fold} winner"
            say(textwrap.shorten(f"{name}, {model}: {choices}", _WIDTH, placeholder=" ..."))


def _show_search(result: "Result", terminal: Terminal) -> None:
    """Print the agreement of a forward search's folds, the counts of trials, and the warnings."""
    say = terminal.note
    summary = result.record
    sfs = summary.sfs
    if sfs and sfs.jaccard is not None:
        # Jaccard is the share of chosen features that two folds have in common. Overlap is the
        # share of one fold's frequency bands that overlap a band of the other's.
        say(f"Agreement between folds: Jaccard {sfs.jaccard:.2f}, overlap {sfs.overlap:.2f}")
    # Iterating over the record of counts gives each field's name and value.
    say("Trials: " + ", ".join(f"{count} {status}" for status, count in summary.trials))
    for warning in summary.warnings:
        terminal.warn(warning)


def _show_auc(result: "Result", tables: "dict[str, Table]", terminal: Terminal) -> None:
    """Print the test AUC, and the notes on how to read it."""
    from tbsearch.tasks.classification.level_tables import what_is_scored

    say = terminal.note
    summary = result.record
    auc = summary.metrics["auc"]
    on_synthetic = " on SYNTHETIC data" if result.synthetic else ""
    # The development AUC is too high, because the winners were chosen by it. The expected AUC
    # corrects for that choice, without using a test patient.
    expected = "" if summary.expected_auc is None else f"; expected AUC {summary.expected_auc:.3f}"
    terminal.console.print(
        f"\nTest AUC {auc.mean:.3f} (95% interval {bounds(auc)}){on_synthetic}; "
        f"development AUC {summary.dev_auc.mean:.3f}, which selection flatters{expected}.",
        style="bold",
        soft_wrap=True,
    )
    if summary.flow:  # The counts of patients, visits and exams that were analysed.
        scored = what_is_scored(summary.flow)
        if scored:
            say(scored)
    if summary.device:
        say(tables["devices"].note)
    if weighted := summary.weighted_auc:
        say(f"Weighted by the test sets' sizes, the AUC is {with_interval(weighted)}.")
    if summary.fusion and summary.fusion.added_auc:
        say(tables["fusion"].note)
    # This is a text only if the AUC is not clearly above chance. The warnings were printed already.
    if summary.against_chance and summary.against_chance not in summary.warnings:
        say(summary.against_chance)


def _show_decisions(result: "Result", terminal: Terminal) -> None:
    """Print the figures that depend on a threshold."""
    from tbsearch.reporting.headline import default_decision

    say = terminal.note
    summary = result.record
    say(default_decision(result))
    if summary.who:  # The verdict on the World Health Organization's target for a triage test.
        say(summary.who.text)
    if conformal := summary.conformal:  # Under the key `conformal`, a patient may be called unsure.
        say(
            f"Unsure: {conformal.unsure.mean:.0%} of patients. Not called wrongly: "
            f"{conformal.positive_coverage.mean:.0%} of positives, "
            f"{conformal.negative_coverage.mean:.0%} of negatives."
        )
    if summary.event_metrics:  # A detector's figures, which count whole coughs and not frames.
        figures = [
            f"{metric_name(name)} of coughs {estimate.mean:.3f}"
            for name, estimate in summary.event_metrics.items()
        ]
        say(", ".join(figures))


def show_status(status: "Status", terminal: Terminal) -> None:
    from tbsearch.results.folder import RunFolder

    say = terminal.note
    folder = shell_path(status.path)
    data = ", SYNTHETIC data" if status.synthetic else ""
    say(f"{folder}: {status.state} (space {status.space}{data})")
    if status.progress.folds:
        terminal.console.print(progress_table(status.progress, timed=status.state == "running"))
    if status.state == "finished":
        return
    for trial in status.unfinished[:_UNFINISHED_SHOWN]:
        if trial.curve:  # Its epochs so far. An epoch's place is the machine and any GPU.
            epoch = trial.curve[-1]
            say(f"{trial.name}: epoch {epoch.number} on {epoch.place}")
        else:
            say(f"{trial.name}: no epoch yet")
    if len(status.unfinished) > _UNFINISHED_SHOWN:
        say(f"and {len(status.unfinished) - _UNFINISHED_SHOWN:,} more unfinished trials")
    say(
        f"Searched for {duration(status.seconds_used)}; "
        f"last record {duration(status.seconds_idle)} ago."
    )
    if status.earlier:  # The run had finished once, and is being extended.
        say(f"Until it finishes, other commands use its last result: {shell_path(status.earlier)}")
    # The copy of an earlier result, in `RUN/earlier/N`, cannot be resumed.
    if status.state == "stopped" and not RunFolder(status.path).is_earlier:
        say(f"Finish it with: tbsearch resume {folder}")


def show_prediction(prediction: "Prediction", keys: dict[str, str], terminal: Terminal) -> None:
    from tbsearch.data.levels import unit_of
    from tbsearch.tasks.classification.tables import validation_tables

    summary = prediction.record
    table = prediction.table
    say = terminal.note
    # There is a verdict on the WHO's target, and there are figures, only if the data had labels.
    if summary.who:
        for shown in validation_tables(summary):
            if shown.name in ("metrics", "fusion", "screening", "conformal", *_BREAKDOWNS):
                terminal.show(shown)
        say(f"\n{summary.who.text}")
    if summary.flow and summary.flow.patients_left_out:
        say(summary.flow.text)
    for warning in summary.warnings:
        terminal.warn(warning)
    if "answer" in table:  # A model from a run with `conformal` says positive, negative or unsure.
        counts = table["answer"].value_counts()
        say("Answers: " + ", ".join(f"{n:,} {answer}" for answer, n in counts.items()))
    decisions = table["decision"]  # 1 is positive, 0 is negative, and -1 could not be scored.
    say(
        f"{(decisions == 1).sum():,} of {pluralize(len(table), unit_of(table))} at or over "
        f"{summary.threshold:.3f}. Scores: {keys['out']}"
    )
    # The audio as a whole is unlike that on which the threshold was set, so all rows are suspect.
    if summary.cohort_differs:
        say("Do not trust the decisions of people who differ as a whole, with a warning or not.")
    elif warned := (table["warning"] != "").sum():
        say(f"Do not trust the {pluralize(warned, 'row')} with a warning.")
    if undecided := (decisions < 0).sum():
        say(f"The decision is -1 in {pluralize(undecided, 'row')}, with nothing to score.")
    if prediction.report:
        say(f"Report: {shell_path(prediction.report)}")
    say(summary.notice)
    if summary.cohort_differs:
        say(f"To set a threshold for this clinic: {_adapt_command(prediction, keys)}")


def _adapt_command(prediction: "Prediction", keys: dict[str, str]) -> str:
    """Return the `tbsearch adapt` command for the model and data that `predict` was given."""
    table = prediction.table
    adapt_keys = {
        key: value for key, value in keys.items() if key.startswith(_KEYS_SHARED_WITH_ADAPT)
    }
    # An adapted model cannot be adapted again, and each device needs a threshold of its own. In
    # those cases the command gets a placeholder for the user to fill in.
    if prediction.record.adapted:
        adapt_keys["model"] = "ORIGINAL_RUN"
    if "device" in table and table["device"].nunique() > 1:
        adapt_keys["data"] = "ROWS_OF_ONE_DEVICE.csv"
    arguments = " ".join(shlex.quote(f"{key}={value}") for key, value in adapt_keys.items())
    return f"tbsearch adapt {arguments} out=clinic"


def show_adaptation(adapted: "AdaptedModel", terminal: Terminal) -> None:
    """Print what `tbsearch adapt` did to a model for a new clinic, and how to use the result."""
    summary = adapted.summary
    say = terminal.note
    folder = shell_path(adapted.path)
    say("\n".join(summary["statements"]))
    new = summary["threshold"]
    # Adapting can recalibrate the scores, so the study's threshold is given on the new scale.
    old = summary["study_threshold"]
    say(f"Threshold: {new:.3f}. On this scale, the study's was {old:.3f}.")
    say(f"Model: {folder}. Use it as: tbsearch predict model={folder} data=new.csv out=scores.csv")
    say(summary["notice"])


def shell_path(path: Path) -> str:
    """Return a path quoted for the shell, and relative if it is under the working directory."""
    if path.is_relative_to(Path.cwd()):
        return shlex.quote(os.path.relpath(path))
    return shlex.quote(str(path))
