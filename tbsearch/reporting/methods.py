"""A paragraph for the methods section of a paper, from a run's configuration and results.

A function for one topic returns an empty text if the run gives nothing to say on it.
"""

import math
from typing import Any

from tbsearch.config.settings import Settings
from tbsearch.protocol.splits_file import UNSEEN_COLUMNS
from tbsearch.protocol.winners import WinnerMember
from tbsearch.reporting.names import word
from tbsearch.results.config import RunConfig
from tbsearch.results.result import Result
from tbsearch.results.summary import Figures
from tbsearch.stats.intervals import has_a_small_class
from tbsearch.stats.thresholds import rule_text
from tbsearch.tasks.registry import TASKS

_SAMPLERS = {
    "grid": "grid search",
    "random": "random search",
    "qmc": "Sobol sampling",
    "tpe": "a tree-structured Parzen estimator",
}
"""Each value of `search.sampler` in words."""


def methods_paragraph(result: Result) -> str:
    """Return what this run did. A method that was set up but never came into play is left out."""
    config = result.folder.read_config()
    summary = result.record
    settings = config.parsed_settings
    task = TASKS[summary.task]
    sentences = [
        _cohort(config, result),
        _splits(settings, result),
        _search(settings, config, result),
        _selection(settings, result),
        _pretraining(settings, config),
    ]
    if _any_winner_uses_wccn(result):
        sentences.append(
            "Estimators' features were normalised by their covariance within training patients."
        )
    if settings.protocol.refit:
        sentences.append("The winner was trained again on all development patients.")
    elif _has_several_inner_folds(result):
        sentences.append("The scores of the winner's inner models were averaged.")
    # The task adds its own sentences around those on the thresholds.
    sentences += task.methods(result, _thresholds(settings, result))
    sentences.append("Test patients were scored after the winners and thresholds had been fixed.")
    if settings.protocol.final:
        sentences.append(
            "The same search was also run on all patients, to give a final model. It could not be "
            "tested, and these figures are its estimate."
        )
    # An extension raises the budget. After the test, that choice may have rested on its results.
    if any(entry.after_test for entry in config.extensions):
        sentences.append("The search was extended after test results had been opened.")
    sentences.append(_intervals(settings, result))
    sentences.append(_software(config, result))
    return " ".join(sentence for sentence in sentences if sentence)


def _cohort(config: RunConfig, result: Result) -> str:
    summary = result.record
    data = config.data
    clips = "synthetic audio clips" if result.synthetic else "audio clips"
    positive = TASKS[summary.task].wording.positive_in_methods
    text = (
        f"We analysed {data.clips:,} {clips} from {data.patients:,} patients, "
        f"{data.positive:,} of them {positive}"
    )
    if summary.flow and summary.flow.visits:
        text += f" at some visit, with {summary.flow.visits:,} visits in all"
    if data.skipped:
        text += f", after {data.skipped:,} rows of the manifest were left out"
    return f"{text}."


def _any_winner_uses_wccn(result: Result) -> bool:
    """Return whether any winner uses within-class covariance normalisation (WCCN)."""
    for winner in result.folder.read_winners():
        if any(member.params.get("train.wccn") for member in winner.all_members):
            return True
    return False


def _has_several_inner_folds(result: Result) -> bool:
    return bool(result.splits["inner_fold"].max() > 0)  # Folds are numbered from 0.


def _splits(settings: Settings, result: Result) -> str:
    """Return how the patients were split into test sets and inner folds."""
    folds = settings.folds
    outer = len(result.record.folds)
    inner = int(result.splits["inner_fold"].max()) + 1  # Folds are numbered from 0.
    strata = "label and site" if "site" in result.cohort else "label"
    # The splits came from a file, from a column of the manifest, or from the earlier run that a
    # forward search starts from.
    if folds.file or folds.column or settings.sfs.start:
        if outer == inner == 1:
            how = "as given beforehand, into training, development and test sets"
        else:
            how = f"as given beforehand, into {outer} test sets with {inner} inner folds each"
    elif level := folds.left_out:  # It is "site" or "device".
        count = outer // folds.repeats
        how = f"so that each of {count} {level}s was the test set once, with {inner} inner folds"
        patients = result.splits.merge(result.cohort[["patient", level]].drop_duplicates())
        inner_folds_per_group = patients.groupby(["outer_fold", level])["inner_fold"].nunique()
        # The inner folds are whole sites or devices if none has patients in two inner folds.
        if inner_folds_per_group.max() == 1:
            how += f" of whole {level}s"
    elif folds.kind == "holdout":
        how = f"70/15/15 into training, development and test sets, stratified by {strata}"
    else:
        how = f"into {folds.outer} outer and {inner} nested inner folds, stratified by {strata}"
    repeats = f", {folds.repeats} times over" if folds.repeats > 1 else ""
    text = f"Patients were split {how}{repeats}; no patient was on both sides of a split."
    # `splits.csv` has such a column if a patient's clips can be from several sites or devices, so
    # that the split of patients alone does not say which one a fold tests.
    for unseen_level, column in UNSEEN_COLUMNS.items():
        if column in result.splits:
            text += f" Each fold was tested on one {unseen_level}, and trained on no clip from it."
    return text


def _search(settings: Settings, config: RunConfig, result: Result) -> str:
    """Return how many configurations were tried, how they were proposed, and any pruning."""
    trials = result.trials
    search = settings.search
    trials_per_fold = trials.groupby("outer_fold").size()
    fewest = trials_per_fold.min()
    most = trials_per_fold.max()
    tried = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
    how = _sampling_method(settings, config, most)
    pruning = ""
    # Pruning needs trials of several epochs, and several trials to compare. Its first rung is the
    # earliest point at which it can stop a trial.
    if search.scheduler == "asha" and trials["epochs"].max() > 1 and most > 1:
        if search.grace_steps:
            first_rung = f"gradient step {search.grace_steps}"
        else:
            first_rung = f"epoch {search.grace}"
        pruning = (
            f", with asynchronous successive halving from {first_rung} (factor {search.reduction})"
        )
    # A space that never sets `features.kind` uses the default, mel bands.
    kinds = _listed(trials.get("features.kind", ["mel"]))
    what = f"(models: {_listed(trials['model.name'])}; features: {kinds})"
    if most == 1:
        return f"One configuration {what} was trained."
    if len(trials_per_fold) > 1:
        where = "Within each outer fold, and independently of the others"
    else:
        where = "In all"
    return f"{where}, {tried} configurations {what} were tried by {how}{pruning}."


def _sampling_method(settings: Settings, config: RunConfig, most_trials: int) -> str | None:
    """Return how the configurations were proposed, given the most trials that any fold had."""
    sampler = _SAMPLERS.get(str(config.sampler))
    portfolio = _portfolio_size(config)
    if settings.sfs.max_features:
        return f"forward selection of up to {settings.sfs.max_features} features"
    if portfolio:
        if most_trials > portfolio:
            return f"a fixed portfolio, then {sampler}"
        return "a fixed portfolio"
    if config.sampler == "tpe" and most_trials <= settings.search.startup:
        # The Parzen estimator (TPE) takes over only after its start-up trials, so proposed nothing.
        return "a list of starting points" if config.start else _SAMPLERS["random"]
    return sampler


def _portfolio_size(config: RunConfig) -> int:
    """Return the size of the portfolio: the fixed configurations that are tried before sampling."""
    if config.portfolio is not None:
        return config.portfolio
    # A `config.yaml` of formats 1 to 3 does not record the size. Each key of a portfolio's branch
    # is either a fixed value or a choice, and every combination of the choices is tried.
    size = 0
    for branch in config.branches:
        if branch.in_portfolio:
            size += math.prod(
                len(domain["choice"])
                for domain in branch.keys.values()
                if isinstance(domain, dict) and "choice" in domain
            )
    return size


def _selection(settings: Settings, result: Result) -> str:
    """Return how each fold's winner was chosen from its trials."""
    ensembles = [winner.all_members for winner in result.folder.read_winners()]
    if len(result.trials) == len(ensembles):  # With one trial in each fold, nothing was selected.
        return ""
    has_several_sounds = len(result.record.sounds) > 1
    # A stand-in is the best trial for a kind of sound that no chosen trial reads.
    stand_ins = ""
    if has_several_sounds:
        stand_ins = (
            " The best configuration of any kind of sound that was not chosen was kept too, to "
            "score those who lacked the chosen kinds."
        )
    most = max(len(members) for members in ensembles)
    # Under `select=best`, any further members are stand-ins, and the winner is no true ensemble.
    if most == 1 or settings.protocol.select == "best":
        best = "The configuration with the highest"
        if settings.sfs.max_features and settings.sfs.rule == "one_se":
            best = "The smallest subset within one standard error of the highest"
        return f"{best} mean AUC on the held-out development patients won.{stand_ins}"
    text = (
        f"The winner was an ensemble of the up to {most} configurations with the highest mean AUC "
        "on the held-out development patients. Their standardised log-odds were averaged, with "
        "weights from a softmax of those AUCs."
    )
    mixes_models = any(_has_several_models(members) for members in ensembles)
    if settings.protocol.weights == "by_model" and mixes_models:
        text += " The configurations of each model shared the weight of its best one."
    if has_several_sounds:
        text += " Those of each kind of sound shared the weight of its best one."
    return text + stand_ins


def _has_several_models(members: list[WinnerMember]) -> bool:
    return len({member.params["model.name"] for member in members}) > 1


def _thresholds(settings: Settings, result: Result) -> list[str]:
    """Return the sentences on how the threshold was set, and on any calibration."""
    rule = rule_text(settings.threshold)
    # The usual words for `eer` speak of a mean over inner folds, and this run has only one.
    if settings.threshold == "eer" and not _has_several_inner_folds(result):
        rule = "the equal-error point"
    sentences = [
        f"The decision threshold was {rule}, on the held-out scores of development patients."
    ]
    # A run has an `expected_auc` if it was cross-fitted. The rule `eer` reads the winner's own
    # scores even then.
    if result.record.expected_auc is not None and settings.threshold != "eer":
        sentences.append(
            "Those scores were cross-fitted: each part of the patients was scored by the "
            "configuration and epoch chosen without it."
        )
    if settings.calibration != "none":
        sentences.append("Scores were calibrated on the same patients by Platt scaling.")
    return sentences


def _intervals(settings: Settings, result: Result) -> str:
    """Return how a run's AUC and its intervals were worked out."""
    summary = result.record
    if len(summary.folds) <= 1:
        return interval_methods(summary, settings, strata="class")
    sentences = [
        "The AUC is the mean over the outer folds.",
        interval_methods(summary, settings, strata="fold and class"),
    ]
    if summary.intervals == "dependent folds":
        sentences.append("The AUC's interval was widened for the dependence between folds.")
    return " ".join(sentences)


def interval_methods(figures: Figures, settings: Settings, strata: str) -> str:
    """Return how the 95% intervals of these figures were made.

    `strata` names, in words, the groups within which patients were resampled.
    """
    text = (
        f"The AUC's 95% interval comes from {settings.protocol.bootstrap:,} bootstrap resamples of "
        f"test patients, within {strata}"
    )
    # A bootstrap of few patients is too narrow, so it was widened to include a formula's interval.
    if figures.flow and has_a_small_class([figures.flow.negative, figures.flow.positive]):
        text += ", joined with Newcombe's interval"
    if figures.who:
        text += ". Sensitivity and specificity are of all test patients, with Wilson intervals"
    if figures.yields:
        text += "; predictive values have Jeffreys intervals, and calibration Wald intervals"
    return f"{text}."


def _software(config: RunConfig, result: Result) -> str:
    """Return the sentence that names the packages that the run used, with their versions."""
    versions = config.versions
    trials = result.trials
    packages = {"Ray Tune": "ray", "Optuna": "optuna", "scikit-learn": "scikit-learn"}
    # An encoder, a learning rate or several epochs show that the run used a network.
    if "features.encoder" in trials or "train.lr" in trials or trials["epochs"].max() > 1:
        packages["PyTorch"] = "torch"
    named = [f"{name} {versions[package]}" for name, package in packages.items()]
    return (
        f"We used tbsearch {versions['tbsearch']} (seed {config.settings['seed']}) with "
        f"{', '.join(named[:-1])} and {named[-1]}."
    )


def _pretraining(settings: Settings, config: RunConfig) -> str:
    """Return the sentence on pre-training, if the run had any."""
    if "pre-training data" not in config.inputs:
        return ""
    if settings.pretrain.weights:
        # The weights are from an earlier job, whose task this run's settings do not give.
        purpose = ""
    elif settings.pretrain.task == "masked":
        purpose = " to rebuild masked spectrograms"
    else:
        purpose = " to tell coughs from other sounds"
    return (
        f"Networks could be pre-trained{purpose}, on audio "
        "that shared no patient or recording with the fold's test set."
    )


def _listed(values: Any) -> str:
    """Return a column's distinct names in words, without its missing values."""
    return ", ".join(sorted({word(value) for value in values if isinstance(value, str)}))
