"""What MLflow shows of a search and of each configuration.

An "entry" is the content that one MLflow run should have. A search is a parent run. It has a child
run for each configuration, which is one set of hyperparameters in every fold that tried it, and one
for each audit.

An "extension" is a resumption of the search with a larger budget, which may change its winners. Of
a metric's values, MLflow shows the one with the highest step, and then the latest time. So a metric
that an extension can change has the number of extensions as its step.
"""

import re
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean

from tbsearch.config.settings import FINAL
from tbsearch.protocol.trials import COSTS, Trial
from tbsearch.protocol.winners import Winner
from tbsearch.results.analyses import Audit
from tbsearch.results.config import RunConfig
from tbsearch.results.summary import Summary
from tbsearch.stats.bootstrap import Estimate

REVOCABLE_TAG_PREFIXES = ("winner", "member_", "weight_", "error_")
"""Tags that begin with these are deleted when an extension of the search makes them untrue."""
REVOCABLE_METRICS = re.compile(r"dev_auc|test_auc_fold\d+")
"""The metrics of a configuration that are set to NaN once untrue, as MLflow deletes none."""
NOT_APPLICABLE = "n/a"
"""The value that is shown for a key that only other configurations have."""
_LONGEST_NAME = 200
"""The length to which a metric's name is cut, since it may hold text from the user's data."""
_LOGGED_SECTIONS = ("folds", "search", "protocol")
_LOGGED_KEYS = (
    "kind",
    "outer",
    "inner",
    "sampler",
    "scheduler",
    "select",
    "balance",
    "aggregate",
    "refit",
)
"""The keys of `_LOGGED_SECTIONS` that become parameters of the parent run."""
_STATUS_PRIORITY = ("running", "complete", "pruned", "failed")
"""A configuration has the first of these statuses that any of its trials has."""
_MLFLOW_STATUSES = {
    "running": "RUNNING",
    "complete": "FINISHED",
    "pruned": "KILLED",
    "failed": "FAILED",
}
"""MLflow's status for each status of a trial."""
_REVISIONS_PER_SECOND = 500
"""Puts the revisions of a metric 2 ms apart, since MLflow keeps times in whole milliseconds."""


@dataclass
class MlflowRun:
    """The content that one MLflow run should have."""

    name: str = ""
    started: float = 0.0
    ended: float = 0.0
    """`started`, `ended` and the times of metrics are in seconds since 1970."""
    status: str | None = None
    params: dict[str, str] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)
    metrics: set[tuple[str, float, float, int]] = field(default_factory=set)
    """Each metric as (name, value, time, step)."""


def parent_entry(path: Path, config: RunConfig, results: Summary | None) -> MlflowRun:
    """Describe the search itself: its settings and, once it is finished, its test figures."""
    entry = MlflowRun(_named(path.name, config.synthetic), config.started)
    # The search ended when it last wrote a file. Hidden files, such as the lock, do not count.
    entry.ended = max(file.stat().st_mtime for file in path.glob("[!.]*") if file.is_file())
    entry.params = _search_params(config)
    entry.tags = _data_tags(config.synthetic) | {"role": "search", "folder": str(path)}
    # An extension changes the number of trials, and MLflow lets a tag change but not a parameter.
    entry.tags["search.trials"] = str(config.settings["search"]["trials"])
    # This is the rule of the threshold at which the test sensitivity and specificity are taken.
    entry.tags["threshold"] = config.parsed_settings.threshold
    # This is the rule behind the metrics whose names end in `_at_target`.
    if results and results.who:
        entry.tags["threshold_at_target"] = f"sensitivity:{results.who.sensitivity.target:g}"
    entry.tags["tbsearch.data"] = config.data.fingerprint
    if results:
        step = len(config.extensions)
        figures = _figures(results)
        entry.metrics = {(name, value, entry.started, step) for name, value in figures.items()}
        entry.tags["warnings"] = "\n".join(results.warnings) or "none"
    return entry


def _search_params(config: RunConfig) -> dict[str, str]:
    """Return the settings that MLflow shows as the parameters of a search."""
    params = {"space": config.space, "seed": str(config.settings["seed"])}
    for section in _LOGGED_SECTIONS:
        for key, value in config.settings[section].items():
            if key in _LOGGED_KEYS:
                params[f"{section}.{key}"] = str(value)
    for level, column in config.parsed_settings.data.levels.items():
        params[f"data.{level}"] = column
    return params


def _figures(results: Summary) -> dict[str, float]:
    """Return the metrics of a finished search, by their names in MLflow."""
    figures = {f"test_{name}": estimate.mean for name, estimate in results.metrics.items()}
    figures["test_auc_low"], figures["test_auc_high"] = results.metrics["auc"].ci
    figures["dev_auc"] = results.dev_auc.mean
    if results.expected_auc is not None:
        figures["expected_auc"] = results.expected_auc
    # Only some runs have these. The others have None, which is not logged.
    optional = {
        "test_cough_auc": results.cough_metrics.get("auc"),
        "test_audible_auc": results.audible_metrics.get("auc"),
        "test_event_f1": results.event_metrics.get("f1"),
    }
    if fusion := results.fusion:
        for name, input_result in fusion.by_input.items():
            optional[f"test_auc_{name}"] = input_result.metrics["auc"]
        optional["test_added_auc"] = fusion.added_auc
    optional |= _by_level(results)
    figures |= {name: estimate.mean for name, estimate in optional.items() if estimate}
    return figures | {f"test_auc_fold{fold.outer_fold}": fold.auc for fold in results.folds}


def _by_level(results: Summary) -> dict[str, Estimate | None]:
    """Return the figures by device, kind of sound and kind of negative, under MLflow's names."""
    pairs: list[tuple[str, Estimate | None]] = []
    if by_device := results.device:
        pairs.append(("device_alone_auc", by_device.alone))
        pairs.append(("test_auc_within_devices", by_device.within))
        for device in by_device.devices:
            pairs.append((f"test_auc_device_{device.group}", device.auc))
        if by_device.agreement:
            pairs.append(("device_agreement", by_device.agreement.same_decision))
    for sound in results.sounds:
        pairs.append((f"test_auc_sound_{sound.sound}", sound.alone))
    for negatives in results.negatives:
        pairs.append((f"test_auc_against_{negatives.kind}", negatives.auc))
        pairs.append((f"test_specificity_against_{negatives.kind}", negatives.specificity))
    figures: dict[str, Estimate | None] = {}
    for text, estimate in pairs:
        name = _joined_words(text)[:_LONGEST_NAME]
        while name in figures:  # Names that differ only in their punctuation must stay apart.
            name += "_"
        figures[name] = estimate
    return figures


def _joined_words(text: str) -> str:
    """Return the words of a text joined by underscores, for use in the name of a metric."""
    return "_".join(re.findall(r"\w+", text))


def child_names(groups: Mapping[str, list[Trial]], config: RunConfig) -> dict[str, str]:
    """Return a name for each configuration: its model, and the number of its first trial.

    `groups` has each configuration's trials, and the result has the same keys. Folds whose samplers
    propose different configurations can give them one number, and the fold is then added.
    """
    first_trials = {
        key: min(trials, key=lambda trial: trial.started) for key, trials in groups.items()
    }
    names = {
        key: f"{trial.params['model.name']}-{trial.number:03d}"
        for key, trial in first_trials.items()
    }
    counts = Counter(names.values())
    for key, trial in first_trials.items():
        if counts[names[key]] > 1:
            names[key] += f"-{fold_name(trial.fold, config)}"
    return names


def fold_name(fold: int, config: RunConfig) -> str:
    """Return a fold's name in MLflow: `foldN`, or `final` for the search on all patients."""
    return FINAL if fold == config.final_fold else f"fold{fold}"


def child_entry(
    name: str,
    trials: list[Trial],
    screened: Mapping[tuple[int, int | None], list[Trial]],
    winners: list[Winner],
    results: Summary | None,
    config: RunConfig,
) -> MlflowRun:
    """Describe one configuration, from its `trials` in every fold that tried it.

    A forward search may score all candidates of a step in one batch. `screened` has the losers of
    such batches, by fold and step. `winners` has each fold's winner at the fold's index, and is
    empty until they are chosen.
    """
    started = min(trial.started for trial in trials)
    ended = max(trial.curve[-1].time if trial.curve else trial.started for trial in trials)
    entry = MlflowRun(_named(name, config.synthetic), started, ended)
    # Every key gets a value, since MLflow's parallel coordinates plot would draw a missing
    # parameter on top of a real value.
    entry.params = {key: NOT_APPLICABLE for branch in config.branches for key in branch.keys}
    entry.params |= {key: str(value) for key, value in trials[0].params.items()}
    statuses = {trial.status for trial in trials}
    status = min(statuses, key=_STATUS_PRIORITY.index)
    entry.status = _MLFLOW_STATUSES[status]
    entry.tags = _data_tags(config.synthetic) | {"role": "configuration", "status": status}
    for trial in trials:
        rivals = screened.get((trial.fold, trial.step), [])
        _add_fold(entry, fold_name(trial.fold, config), trial, rivals)
    _add_overall_metrics(entry, trials, config)
    if winners:
        _add_wins(entry, trials, winners, results, config)
    return entry


def _add_overall_metrics(entry: MlflowRun, trials: list[Trial], config: RunConfig) -> None:
    """Add a configuration's mean development AUC over the outer folds, and its costs."""
    # These metrics change as the search goes on, and MLflow shows the value with the latest time.
    # So their time is made up from a count: 2 for each trial, and 1 for each epoch and failure. All
    # that matters is that it grows, and that it depends on the journal alone, so that a restarted
    # mirror logs the same points again.
    revision = sum(len(trial.curve) + 2 for trial in trials)
    revision += sum(1 for trial in trials if trial.error)
    timestamp = max(trial.started for trial in trials) + revision / _REVISIONS_PER_SECOND
    outer_trials = [trial for trial in trials if trial.fold != config.final_fold]
    scores = [trial.best.score for trial in outer_trials if trial.curve and not trial.error]
    if scores:
        entry.metrics.add(("dev_auc", round(fmean(scores), 4), timestamp, len(config.extensions)))
    # A cost may depend on the number of patients, and so differ between folds. The highest is
    # shown.
    for cost in COSTS:
        costs = [trial.facts[cost] for trial in trials if cost in trial.facts]
        if costs:
            entry.metrics.add((cost, max(costs), timestamp, 0))


def _add_wins(
    entry: MlflowRun,
    trials: list[Trial],
    winners: list[Winner],
    results: Summary | None,
    config: RunConfig,
) -> None:
    """Add a configuration's part in each winner. It gets a test AUC only where it won alone."""
    folds_won_alone = []
    folds_as_member = []
    for trial in trials:
        weights = {member.trial: member.weight for member in winners[trial.fold].all_members}
        if trial.number not in weights:
            continue
        entry.tags[f"weight_{fold_name(trial.fold, config)}"] = f"{weights[trial.number]:.3f}"
        # The tags and AUCs below are of the outer folds. The final model has no test.
        if trial.fold == config.final_fold:
            continue
        if len(weights) == 1:
            folds_won_alone.append(trial.fold)
        else:
            folds_as_member.append(trial.fold)
    if folds_as_member:
        entry.tags["member_of_folds"] = ",".join(map(str, folds_as_member))
    if folds_won_alone:
        entry.tags["winner"] = "true"
        entry.tags["winner_of_folds"] = ",".join(map(str, folds_won_alone))
    if results:
        for fold in folds_won_alone:
            auc = results.folds[fold].auc
            step = len(config.extensions)
            entry.metrics.add((f"test_auc_fold{fold}", auc, entry.started, step))


def audit_entry(audit: Audit, started: float) -> MlflowRun:
    """Describe an audit: its searches' AUCs by condition, with the repeat as the step."""
    entry = MlflowRun(_named(f"audit-{audit.kind}", audit.synthetic), started, time.time())
    entry.status = "FINISHED" if audit.finished else "RUNNING"
    entry.tags = _data_tags(audit.synthetic) | {"role": "audit"}
    for row in audit.repeats:
        name = _joined_words(row.condition)
        entry.metrics.add((f"auc_{name}", row.auc, started, row.number))
    if audit.p_value is not None:
        # The step is the number of searches, so MLflow shows the latest p-value of a grown audit.
        entry.metrics.add(("p_value", audit.p_value, started, audit.planned))
    return entry


def _add_fold(entry: MlflowRun, fold: str, trial: Trial, rivals: list[Trial]) -> None:
    """Add a configuration's trial in one fold.

    `rivals` are the candidates that lost to it in one batch of a forward search, if any.
    """
    entry.tags[f"status_{fold}"] = trial.status
    entry.tags[f"trial_{fold}"] = str(trial.number)
    if trial.error:
        entry.tags[f"error_{fold}"] = trial.error
    for epoch in trial.curve:
        entry.metrics.add((f"dev_auc_{fold}", epoch.score, epoch.time, epoch.number))
        if epoch.train_loss:  # An estimator has none.
            entry.metrics.add((f"train_loss_{fold}", epoch.train_loss, epoch.time, epoch.number))
    if trial.curve and trial.status in ("complete", "pruned"):
        ended = trial.curve[-1].time
        highest_score = max(epoch.score for epoch in trial.curve)
        # The two differ under `train.keep_epoch=last`, which keeps the last epoch and not the best.
        entry.metrics.add((f"best_dev_auc_{fold}", highest_score, ended, 0))
        entry.metrics.add((f"kept_dev_auc_{fold}", trial.best.score, ended, 0))
    if rivals:
        # The whole batch is one MLflow run. Each candidate adds one feature column, the last of its
        # subset, and that column's number serves as the step of its score.
        for candidate in [trial, *rivals]:
            column = candidate.params["features.subset"][-1]
            best = candidate.best
            entry.metrics.add((f"candidate_auc_{fold}", best.score, best.time, column))


def _named(name: str, synthetic: bool) -> str:
    """Return a run's name, with a mark if its data is synthetic."""
    return f"{name} (synthetic)" if synthetic else name


def _data_tags(synthetic: bool) -> dict[str, str]:
    return {"data": "synthetic" if synthetic else "real"}
