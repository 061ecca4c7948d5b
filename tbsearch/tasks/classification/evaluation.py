"""Scores a classifier's test patients, and measures the result.

The tables called `decided` and `patients` have the columns of `predictions.csv`. They have a row
for each test exam (one visit on one device) in each outer fold that tests it. An array called
`coughs` has scores, as inner models x clips.
"""

from collections.abc import Iterable

import pandas as pd

from tbsearch.config.settings import Settings
from tbsearch.data.dataset import Dataset
from tbsearch.data.levels import EXAM_COLUMNS, for_exams
from tbsearch.protocol.winners import Winner
from tbsearch.results.summary import Confounding, FusionResult, FusionResults, worse_than_chance
from tbsearch.results.text_table import with_interval
from tbsearch.stats.bootstrap import Bootstrap, Estimate, at_thresholds
from tbsearch.stats.conformal import conformal_result
from tbsearch.stats.triage import triage_statistic
from tbsearch.tasks.classification.clip_counts import (
    clip_count_results,
    counts_to_try,
    figures_by_count,
)
from tbsearch.tasks.classification.confounding import (
    confounding_warning,
    device_results,
    site_results,
)
from tbsearch.tasks.classification.description import characteristics, flow_of
from tbsearch.tasks.classification.groups import (
    by_kind_of_negative,
    by_subgroup,
    negatives_warnings,
)
from tbsearch.tasks.classification.scoring import primary_score, score_exams, with_answers
from tbsearch.tasks.classification.screening import (
    Thresholds,
    risks_of,
    screening_figures,
    thresholds_of,
)
from tbsearch.tasks.classification.shortcuts import find_shortcuts
from tbsearch.tasks.classification.sounds import scores_by_sound, sound_results, sound_warnings
from tbsearch.tasks.interface import Cohort, Evaluation, FoldTest
from trainables.examples import Array

_UNEVEN = 3
"""Test sets differ much if one has this many times another's pairs of a positive and a negative."""


def evaluate_patients(
    tests: Iterable[FoldTest], winners: list[Winner], cohort: Cohort, settings: Settings
) -> Evaluation:
    """Score each outer fold's test clips with its winner, and return all of a run's figures."""
    dataset = cohort.dataset
    clinical = for_exams(cohort.clinical, dataset.exams.index)
    clip_counts = counts_to_try(dataset)
    # Each list gets an entry for each outer fold. `by_sound` and `sound_weights` stay empty without
    # `data.sound`.
    by_exam = []
    by_cough = []
    by_count = []
    by_sound = []
    thresholds = []
    sound_weights = []
    for test in tests:
        model = test.model
        tested = dataset.at(test.positions)
        coughs = model.scores(test.features, tested.sounds)
        by_exam.append(_exams(test, tested, coughs, clinical))
        by_cough.append(_coughs(test, tested, coughs))
        by_count.append(figures_by_count(model, tested, coughs, clinical, clip_counts))
        thresholds.append(thresholds_of(model, settings))
        if tested.sounds is not None:
            exams = tested.exam_of_clip.to_numpy()
            by_sound.append(scores_by_sound(model, coughs, exams, tested.sounds))
            sound_weights.append(model.sound_weights)
    decided = pd.concat(by_exam, ignore_index=True)
    cough_predictions = pd.concat(by_cough, ignore_index=True)
    bootstrap = Bootstrap(decided, settings.protocol.bootstrap, settings.seed)
    measured = measure_patients(decided, thresholds, cohort, bootstrap, settings)

    # The remaining figures are those that only a run has, and an external validation does not.
    statistic = at_thresholds([of_fold["cough"] for of_fold in thresholds])
    cough_overall, cough_by_fold = bootstrap.summarise(cough_predictions, statistic)
    by_clips, clips_to_record = clip_count_results(by_count, dataset)
    weighted, warnings = _weighted_auc(decided, bootstrap, settings)
    figures: dict[str, object] = {
        "cough_metrics": cough_overall,
        "weighted_auc": weighted,
        "by_clips": by_clips,
        "clips_to_record": clips_to_record,
    }
    if by_sound:
        figures["sounds"] = sound_results(decided, by_sound, sound_weights, bootstrap)
        warnings += sound_warnings(dataset, by_sound)
    folds = [
        patient_metrics | {"cough": cough_metrics}
        for patient_metrics, cough_metrics in zip(measured.folds, cough_by_fold, strict=True)
    ]
    warnings = measured.warnings + warnings
    return Evaluation(
        measured.figures | figures, folds, measured.predictions, cough_predictions, warnings
    )


def measure_patients(
    decided: pd.DataFrame,
    thresholds: Thresholds,
    cohort: Cohort,
    bootstrap: Bootstrap,
    settings: Settings,
) -> Evaluation:
    """Return what a run and an external validation both measure: the fields of `Figures`.

    `decided` must also have `risk`, which is the score as a probability, and `audio_score`. With
    clinical fusion, it has `clinical_score` and `fused_score` too.
    """
    dataset = cohort.dataset
    default_thresholds = [of_fold[settings.threshold] for of_fold in thresholds]
    # These aim at the sensitivity of the WHO target, `who.sensitivity`.
    target_thresholds = [of_fold["target"] for of_fold in thresholds]
    statistic = triage_statistic(default_thresholds, target_thresholds, settings.who)
    overall, by_fold = bootstrap.summarise(decided, statistic)
    confounders: dict[str, Confounding] = {}
    if "site" in dataset.rows:
        confounders["site"] = site_results(decided, dataset, cohort.splits, bootstrap)
    if "device" in dataset.levels:
        confounders["device"] = device_results(decided, dataset, cohort.splits, bootstrap)
    negatives = by_kind_of_negative(decided, dataset.visits, bootstrap)
    warnings = []
    if overall["auc"].ci[1] < 0.5:
        warnings.append(worse_than_chance(overall["auc"]))
    for level, confounding in confounders.items():
        balanced = settings.protocol.balance == level
        if warning := confounding_warning(level, confounding, overall["auc"].mean, balanced):
            warnings.append(warning)

    fused = "fused_score" in decided
    figures = screening_figures(decided, thresholds, bootstrap, settings)
    conformal = None
    if settings.conformal:
        conformal = conformal_result(decided, settings.conformal, bootstrap)
    figures |= {
        "metrics": overall,
        "conformal": conformal,
        "fusion": _fusion(decided, thresholds, bootstrap) if fused else None,
        **confounders,
        "negatives": negatives,
        "subgroups": by_subgroup(decided, cohort.subgroups, bootstrap),
        "shortcuts": find_shortcuts(dataset),
        "flow": flow_of(dataset),
        "characteristics": characteristics(dataset, cohort.described),
    }
    # `risk` served only the decision curve. Without fusion, `audio_score` just repeats `score`.
    decided = decided.drop(columns=["risk"] if fused else ["risk", "audio_score"])
    warnings += negatives_warnings(negatives)
    return Evaluation(figures, list(by_fold), decided, warnings=warnings)


def _exams(test: FoldTest, tested: Dataset, coughs: Array, clinical: pd.DataFrame) -> pd.DataFrame:
    """Return the table of a fold's test exams, from each inner model's scores of their clips."""
    model = test.model
    kind = primary_score(test.model)
    scores = score_exams(model, coughs, tested.exam_of_clip.to_numpy(), clinical, tested.sounds)
    exams = tested.exams.loc[scores.index]
    table = test.table(exams.filter(EXAM_COLUMNS), exams["label"], scores[kind], kind)
    table = with_answers(table, model.thresholds)
    # Each kind of score gets a column of its own, such as `audio_score`.
    table = table.join(scores.add_suffix("_score").reset_index(drop=True))
    return table.assign(risk=risks_of(model, table["score"].to_numpy()))


def _coughs(test: FoldTest, tested: Dataset, coughs: Array) -> pd.DataFrame:
    """Return a fold's rows of `cough_predictions.csv`, scored by the mean of the inner models.

    Clips of a kind of sound that the winner does not read are left out, because their scores are
    only placeholders.
    """
    table = test.table(tested.levels, tested.rows["label"], coughs.mean(axis=0), "cough")
    table = table.assign(row=tested.rows.index)
    if tested.sounds is None:
        return table
    table = table.assign(sound=tested.sounds)
    return table[table["sound"].isin(test.model.sound_weights)]


def _fusion(patients: pd.DataFrame, thresholds: Thresholds, bootstrap: Bootstrap) -> FusionResults:
    """Measure the audio, the clinical columns and their fusion, each at its own thresholds.

    The fused AUC minus the clinical AUC is what the sound adds to what a clinic already knows.
    """
    tables = {}
    results = {}
    for kind in ("audio", "clinical", "fused"):
        tables[kind] = patients.assign(score=patients[f"{kind}_score"])
        statistic = at_thresholds([of_fold[kind] for of_fold in thresholds])
        metrics, by_fold = bootstrap.summarise(tables[kind], statistic)
        results[kind] = FusionResult(metrics=metrics, folds=by_fold)
    added = bootstrap.auc_difference(tables["fused"], tables["clinical"])
    return FusionResults(**results, added_auc=added)


def _weighted_auc(
    patients: pd.DataFrame, bootstrap: Bootstrap, settings: Settings
) -> tuple[Estimate | None, list[str]]:
    """Return the AUC with each fold weighted by its pairs of a positive and a negative patient.

    The headline AUC counts all folds equally, so one small test set can sway it. The weighted AUC
    is None unless the test sets are whole sites or devices, or differ much in size. In the latter
    case, a warning is returned with it.
    """
    # The numbers of test patients, as folds x labels (0 and then 1).
    sizes = patients.groupby(["outer_fold", "label"])["patient"].nunique().unstack()
    pairs = sizes.prod(axis=1)
    left_out = settings.folds.left_out
    uneven = pairs.max() >= _UNEVEN * pairs.min()
    weighted = bootstrap.auc_within(patients, ["outer_fold"]) if uneven or left_out else None
    if not uneven:
        return weighted, []
    negative, positive = sizes.loc[pairs.idxmin()]
    warning = (
        f"The test AUC counts each {left_out or 'fold'} equally, though one has only "
        f"{positive:,} positive and {negative:,} negative patients. Weighted by their sizes, it is "
        f"{with_interval(weighted)}."
    )
    return weighted, [warning]
