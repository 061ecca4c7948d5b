"""What MLflow shows of a search and of each configuration."""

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
"""MLflow deletes no metric, so a configuration's is given the value NaN if it no longer holds."""
NOT_APPLICABLE = "n/a"
_LONGEST_NAME = 200


@dataclass
class MlflowRun:
    """The content that one MLflow run should have."""

    name: str = ""
    started: float = 0.0
    ended: float = 0.0
    status: str | None = None
    params: dict[str, str] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)
    metrics: set[tuple[str, float, float, int]] = field(default_factory=set)
    """Each metric as (name, value, time, step)."""


def parent_entry(path: Path, config: RunConfig, results: Summary | None) -> MlflowRun:
    """Describe the search itself: its settings and, once it is finished, its test figures."""
    entry = MlflowRun(_named(path.name, config.synthetic), config.started)
    entry.ended = max(file.stat().st_mtime for file in path.glob("[!.]*") if file.is_file())
    settings = config.settings
    entry.params = {"space": config.space, "seed": str(settings["seed"])}
    entry.params |= {
        f"{section}.{key}": str(value)
        for section in ("folds", "search", "protocol")
        for key, value in settings[section].items()
        if key
        in (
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
    }
    entry.params |= {f"data.{k}": name for k, name in config.parsed_settings.data.levels.items()}
    entry.tags = _data_tags(config.synthetic) | {"role": "search", "folder": str(path)}
    entry.tags["search.trials"] = str(settings["search"]["trials"])  # A parameter cannot change.
    entry.tags["threshold"] = config.parsed_settings.threshold  # That of the test rates.
    if results and results.who:
        entry.tags["threshold_at_target"] = f"sensitivity:{results.who.sensitivity.target:g}"
    entry.tags["tbsearch.data"] = config.data.fingerprint
    if results:
        # Each extension is a step, so that its figures stand after the earlier ones.
        step = len(config.extensions)
        entry.metrics = {(name, v, entry.started, step) for name, v in _figures(results).items()}
        entry.tags["warnings"] = "\n".join(results.warnings) or "none"
    return entry


def _figures(results: Summary) -> dict[str, float]:
    figures = {f"test_{name}": estimate.mean for name, estimate in results.metrics.items()}
    figures["test_auc_low"], figures["test_auc_high"] = results.metrics["auc"].ci
    figures["dev_auc"] = results.dev_auc.mean
    if results.expected_auc is not None:
        figures["expected_auc"] = results.expected_auc
    others = {
        "test_cough_auc": results.cough_metrics.get("auc"),
        "test_audible_auc": results.audible_metrics.get("auc"),
        "test_event_f1": results.event_metrics.get("f1"),
    }
    if fusion := results.fusion:
        others |= {f"test_auc_{name}": own.metrics["auc"] for name, own in fusion.by_input.items()}
        others["test_added_auc"] = fusion.added_auc
    others |= _by_level(results)
    figures |= {name: estimate.mean for name, estimate in others.items() if estimate}
    return figures | {f"test_auc_fold{fold.outer_fold}": fold.auc for fold in results.folds}


def _by_level(results: Summary) -> dict[str, Estimate | None]:
    """Return the figures by device, kind of sound and kind of negative, under MLflow's names."""
    pairs: list[tuple[str, Estimate | None]] = []
    if device := results.device:
        pairs += [("device_alone_auc", device.alone), ("test_auc_within_devices", device.within)]
        pairs += [(f"test_auc_device_{each.group}", each.auc) for each in device.devices]
        if device.agreement:
            pairs.append(("device_agreement", device.agreement.same_decision))
    pairs += [(f"test_auc_sound_{each.sound}", each.alone) for each in results.sounds]
    for each in results.negatives:
        pairs.append((f"test_auc_against_{each.kind}", each.auc))
        pairs.append((f"test_specificity_against_{each.kind}", each.specificity))
    figures: dict[str, Estimate | None] = {}
    for text, estimate in pairs:
        name = "_".join(re.findall(r"\w+", text))[:_LONGEST_NAME]
        while name in figures:  # Two names that differ only in their marks.
            name += "_"
        figures[name] = estimate
    return figures


def child_names(groups: Mapping[str, list[Trial]], config: RunConfig) -> dict[str, str]:
    """Return a name for each configuration: its model, and the number of its first trial.

    Where folds give one number to different configurations, as under TPE, the fold is added.
    """
    firsts = {key: min(trials, key=lambda trial: trial.started) for key, trials in groups.items()}
    names = {key: f"{t.params['model.name']}-{t.number:03d}" for key, t in firsts.items()}
    counts = Counter(names.values())
    for key, first in firsts.items():
        if counts[names[key]] > 1:
            names[key] += f"-{fold_name(first.fold, config)}"
    return names


def fold_name(fold: int, config: RunConfig) -> str:
    """Return how the names of a fold's metrics and tags end."""
    return FINAL if fold == config.final_fold else f"fold{fold}"


def child_entry(
    name: str,
    trials: list[Trial],
    screened: Mapping[tuple[int, int | None], list[Trial]],
    winners: list[Winner],
    results: Summary | None,
    config: RunConfig,
) -> MlflowRun:
    """Describe one configuration, in every fold that tried it."""
    started = min(trial.started for trial in trials)
    ended = max(trial.curve[-1].time if trial.curve else trial.started for trial in trials)
    entry = MlflowRun(_named(name, config.synthetic), started, ended)
    # MLflow's parallel coordinates would draw a missing parameter on top of a real value.
    entry.params = {key: NOT_APPLICABLE for branch in config.branches for key in branch.keys}
    entry.params |= {key: str(value) for key, value in trials[0].params.items()}
    statuses = {trial.status for trial in trials}
    status = next(s for s in ("running", "complete", "pruned", "failed") if s in statuses)
    entry.status = {"complete": "FINISHED", "pruned": "KILLED"}.get(status, status.upper())
    entry.tags = _data_tags(config.synthetic) | {"role": "configuration", "status": status}
    for trial in trials:
        rivals = screened.get((trial.fold, trial.step), [])
        _add_fold(entry, fold_name(trial.fold, config), trial, rivals)
    # MLflow shows the value with the latest time, so each new result must get a later one.
    revised = (
        max(trial.started for trial in trials) + sum(len(trial.curve) + 2 for trial in trials) / 500
    )
    outer = [trial for trial in trials if trial.fold != config.final_fold]
    if scores := [trial.best.score for trial in outer if trial.curve and not trial.error]:
        entry.metrics.add(("dev_auc", round(fmean(scores), 4), revised, len(config.extensions)))
    for cost in COSTS:  # They may differ between folds, with the number of patients.
        if costs := [trial.facts[cost] for trial in trials if cost in trial.facts]:
            entry.metrics.add((cost, max(costs), revised, 0))
    if winners:
        _add_wins(entry, trials, winners, results, config)
    return entry


def _add_wins(
    entry: MlflowRun,
    trials: list[Trial],
    winners: list[Winner],
    results: Summary | None,
    config: RunConfig,
) -> None:
    """Add a configuration's part in each winner. A test AUC is its own only if it won alone."""
    won = []
    joined = []
    for trial in trials:
        weights = {member.trial: member.weight for member in winners[trial.fold].all_members}
        if trial.number not in weights:
            continue
        entry.tags[f"weight_{fold_name(trial.fold, config)}"] = f"{weights[trial.number]:.3f}"
        if trial.fold == config.final_fold:
            continue
        if len(weights) == 1:
            won.append(trial.fold)
        else:
            joined.append(trial.fold)
    if joined:
        entry.tags["member_of_folds"] = ",".join(map(str, joined))
    if won:
        entry.tags |= {"winner": "true", "winner_of_folds": ",".join(map(str, won))}
    if results:
        for fold in won:
            auc = results.folds[fold].auc
            step = len(config.extensions)
            entry.metrics.add((f"test_auc_fold{fold}", auc, entry.started, step))


def audit_entry(audit: Audit, started: float) -> MlflowRun:
    """Describe an audit: its searches' AUCs by condition, with the repeat as the step."""
    entry = MlflowRun(_named(f"audit-{audit.kind}", audit.synthetic), started, time.time())
    entry.status = "FINISHED" if audit.finished else "RUNNING"
    entry.tags = _data_tags(audit.synthetic) | {"role": "audit"}
    for row in audit.repeats:
        name = "_".join(re.findall(r"\w+", row.condition))
        entry.metrics.add((f"auc_{name}", row.auc, started, row.number))
    if audit.p_value is not None:
        entry.metrics.add(("p_value", audit.p_value, started, audit.planned))
    return entry


def _add_fold(entry: MlflowRun, fold: str, trial: Trial, rivals: list[Trial]) -> None:
    entry.tags[f"status_{fold}"] = trial.status
    entry.tags[f"trial_{fold}"] = str(trial.number)
    if trial.error:
        entry.tags[f"error_{fold}"] = trial.error
    entry.metrics |= {(f"dev_auc_{fold}", e.score, e.time, e.number) for e in trial.curve}
    entry.metrics |= {
        (f"train_loss_{fold}", e.train_loss, e.time, e.number) for e in trial.curve if e.train_loss
    }
    if trial.curve and trial.status in ("complete", "pruned"):
        ended = trial.curve[-1].time
        entry.metrics.add((f"best_dev_auc_{fold}", max(e.score for e in trial.curve), ended, 0))
        entry.metrics.add((f"kept_dev_auc_{fold}", trial.best.score, ended, 0))
    # A batched forward-search step is one run, with every candidate's score by feature column.
    for rival in [trial, *rivals] if rivals else []:
        column = rival.params["features.subset"][-1]
        entry.metrics.add((f"candidate_auc_{fold}", rival.best.score, rival.best.time, column))


def _named(name: str, synthetic: bool) -> str:
    return f"{name} (synthetic)" if synthetic else name


def _data_tags(synthetic: bool) -> dict[str, str]:
    return {"data": "synthetic" if synthetic else "real"}
