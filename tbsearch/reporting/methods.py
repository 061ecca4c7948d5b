"""A methods paragraph, from a run's configuration."""

from typing import Any

from tbsearch.results.config import RunConfig
from tbsearch.results.result import Result
from tbsearch.settings import Settings
from tbsearch.tasks.registry import TASKS

_RULES = {
    "eer": "the mean of the inner folds' equal-error points",
    "youden": "the point with the highest Youden index",
    "corner": "the point of the ROC curve closest to its top-left corner",
}
_SAMPLERS = {
    "grid": "grid search",
    "random": "random search",
    "qmc": "Sobol sampling",
    "tpe": "a tree-structured Parzen estimator",
}


def methods_paragraph(result: Result) -> str:
    config = result.folder.read_config()
    settings, data, versions = config.parsed_settings, config.data, config.versions
    task, folds = TASKS[result.record.task], len(result.record.folds)
    cross_fitted = result.record.expected_auc is not None
    thresholds = [
        f"The decision threshold was {rule_text(settings.threshold)}, on the held-out scores of "
        "development patients.",
        "Those scores were cross-fitted: each part of the patients was scored by the configuration "
        "and epoch chosen without it." * (cross_fitted and settings.threshold != "eer"),
        "Scores were calibrated on the same patients by Platt scaling."
        * (settings.calibration != "none"),
    ]
    skipped = data.skipped and f", after {data.skipped:,} rows of the manifest were left out"
    sentences = [
        f"We analysed {data.clips:,} {'synthetic ' * result.synthetic}audio clips from "
        f"{data.patients:,} patients, {data.positive:,} of them "
        f"{task.wording.positive_in_methods}{skipped or ''}.",
        _splits(settings, result),
        _search(settings, config, result),
        _pretraining(settings, config),
        "The winner was trained again on all development patients."
        if settings.protocol.refit
        else "The scores of the winner's inner models were averaged.",
        *task.methods(settings, thresholds),
        "Test patients were scored after the winners and thresholds had been fixed.",
        "The same search was also run on all patients, to give a final model. It could not be "
        "tested, and the nested figures are its estimate." * settings.protocol.final,
        "The search was extended after test results had been opened."
        * any(entry.after_test for entry in config.extensions),
        f"{'Figures are means over the outer folds. ' * (folds > 1)}The 95% intervals come from "
        f"{settings.protocol.bootstrap:,} bootstrap resamples of test patients, within fold and "
        "class.",
        "They were widened for the dependence between folds."
        * (folds > 1 and result.record.intervals == "dependent folds"),
        f"We used tbsearch {versions['tbsearch']} (seed {settings.seed}) with Ray Tune "
        f"{versions['ray']}, Optuna {versions['optuna']}, PyTorch {versions['torch']} and "
        f"scikit-learn {versions['scikit-learn']}.",
    ]
    return " ".join(filter(None, sentences))


def rule_text(rule: str) -> str:
    """Return a threshold rule, such as `sensitivity:0.9`, in words."""
    kind, _, target = rule.partition(":")
    return f"set for a {kind} of {float(target):g}" if target else _RULES[kind]


def _splits(settings: Settings, result: Result) -> str:
    folds, outer = settings.folds, len(result.record.folds)
    inner = int(result.splits["inner_fold"].max()) + 1
    strata = "label and site" if "site" in result.cohort else "label"
    if folds.file or folds.column or settings.sfs.start:
        how = f"as given beforehand, into {outer} test sets with {inner} inner folds each"
        how = (
            "as given beforehand, into training, development and test sets"
            if outer == inner == 1
            else how
        )
    elif folds.kind == "site":
        how = f"so that each of {outer} sites was the test set once, with {inner} inner folds"
    elif folds.kind == "holdout":
        how = f"70/15/15 into training, development and test sets, stratified by {strata}"
    else:
        how = f"into {folds.outer} outer and {inner} nested inner folds, stratified by {strata}"
    repeats = f", {folds.repeats} times over" * (folds.repeats > 1)
    return f"Patients were split {how}{repeats}; no patient was on both sides of a split."


def _search(settings: Settings, config: RunConfig, result: Result) -> str:
    trials, sfs = result.trials, settings.sfs
    counts = trials.groupby("outer_fold").size()
    tried = f"{counts.min():,}" + f" to {counts.max():,}" * bool(counts.min() < counts.max())
    kinds = trials.get("features.kind", ["mel"])
    how = (
        f"forward selection of up to {sfs.max_features} features"
        if sfs.max_features
        else _SAMPLERS[str(config.sampler)]
    )
    pruned = settings.search.scheduler == "asha" and trials["epochs"].max() > 1
    pruning = (
        f", with asynchronous successive halving from epoch {settings.search.grace} "
        f"(factor {settings.search.reduction})"
    )
    if any(branch.in_portfolio for branch in config.branches):
        how = "a fixed portfolio" + f", then {how}" * (config.sampler != "grid")
    if steps := settings.search.grace_steps:
        pruning = pruning.replace(f"epoch {settings.search.grace}", f"gradient step {steps}")
    best = (
        "The smallest subset within one standard error of the highest"
        if sfs.max_features and sfs.rule == "one_se"
        else "The configuration with the highest"
    )
    outcome = f"{best} mean AUC on the held-out development patients won."
    if settings.protocol.select == "ensemble":
        outcome = (
            f"The winner was an ensemble of the up to {settings.protocol.members} configurations "
            "with the highest mean AUC on the held-out development patients. Their standardised "
            "log-odds were averaged, with weights from a softmax of those AUCs."
        )
        if settings.protocol.weights == "by_model" and trials["model.name"].nunique() > 1:
            outcome += " The configurations of each model shared the weight of its best one."
    return (
        f"Within each outer fold, and independently of the others, {tried} configurations (models: "
        f"{_listed(trials['model.name'])}; features: {_listed(kinds)}) were tried by {how}"
        f"{pruning * bool(pruned)}. {outcome}"
    )


def _pretraining(settings: Settings, config: RunConfig) -> str:
    if "pre-training data" not in config.inputs:
        return ""
    task = (
        "to rebuild masked spectrograms"
        if settings.pretrain.task == "masked"
        else "to tell coughs from other sounds"
    )
    return (
        f"Networks could be pre-trained{'' if settings.pretrain.weights else f' {task}'}, on audio "
        "that shared no patient or recording with the fold's test set."
    )


def _listed(values: Any) -> str:
    return ", ".join(sorted({value for value in values if isinstance(value, str)}))
