"""The classification task, as the rest of the package sees it.

A *rule*, such as `sensitivity:0.9`, says how a threshold is set. The *WHO verdict* says whether a
model meets the sensitivity and specificity in the `who.*` keys, and may have a rule of its own.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from tbsearch.config.settings import DataSettings, Settings
from tbsearch.data.cache import ArrayCache
from tbsearch.data.dataset import Dataset, load_dataset
from tbsearch.data.levels import exam_ids, levels_of, visit_ids
from tbsearch.data.synthetic import is_synthetic, synthetic_manifest
from tbsearch.data.tables.manifest import Manifest, read_manifest
from tbsearch.errors import InputError
from tbsearch.protocol.newcomers import left_out_by
from tbsearch.protocol.objectives import Objective, exam_auc
from tbsearch.protocol.partition import Development, development
from tbsearch.protocol.splits import Fold, holds_out_whole
from tbsearch.protocol.winners import Winner
from tbsearch.results.result import Result
from tbsearch.results.saved_model import ModelRecord, SavedModel, winners_thresholds
from tbsearch.results.summary import Shortcut, Summary
from tbsearch.results.text_table import Table
from tbsearch.stats.bootstrap import Bootstrap
from tbsearch.stats.thresholds import rule_text, target_warning
from tbsearch.stats.triage import aimed_rule
from tbsearch.tasks.classification import evaluation, tables
from tbsearch.tasks.classification.decisions import fit_patient_decisions
from tbsearch.tasks.classification.groups import by_subgroup, read_subgroups
from tbsearch.tasks.classification.scoring import primary_score
from tbsearch.tasks.classification.screening import decided_at, yields
from tbsearch.tasks.classification.shortcuts import find_shortcuts
from tbsearch.tasks.interface import Cohort, DevelopmentScores, Evaluation, FoldTest, Task, Wording
from trainables.examples import Array, Clips


class Classification(Task):
    """Telling a diagnosis from a patient's clips. `Task` says what each name below is for."""

    name = "classification"
    command = "predict"
    audits = ("permutation", "identity", "splits", "learning-curve")
    explanations = ("attention", "idealised", "embeddings", "bands", "filters")
    labels_required = True
    label_per_patient = True
    cross_fits = True
    wording = Wording(
        title="Cough classifier",
        purpose="classifies patients",
        scored="patients",
        tested="patients",
        positive="positive",
        positive_in_methods="positive",
        class_headings=("Positive", "Negative"),
    )

    def check_settings(self, settings: Settings) -> None:
        """Accept every setting."""

    def check_branch(self, model: str, values: Mapping[str, tuple[Any, ...]]) -> None:
        """Accept every key."""

    def shortcuts(self, dataset: Dataset) -> list[Shortcut]:
        return find_shortcuts(dataset)

    def split_warnings(self, cohort: Cohort, settings: Settings) -> list[str]:
        warnings = _too_few_patients_warnings(cohort, settings)
        if level := settings.folds.left_out:
            warnings += _inner_folds_warnings(cohort, level)
        if settings.folds.file:
            warnings += _splits_file_warnings(cohort, settings)
        return warnings

    def synthetic_manifest(self, folder: Path, settings: Settings) -> Path:
        return synthetic_manifest(folder, settings.synthetic, settings.seed)

    def load_dataset(self, manifest: Manifest, cache: ArrayCache, options: DataSettings) -> Dataset:
        return load_dataset(manifest, cache, is_synthetic(manifest.source), options=options)

    def development(self, dataset: Dataset, fold: Fold, settings: Settings) -> Development:
        """Return a fold's development rows, with each clip's site under `protocol.balance`.

        Training and thresholds are balanced whenever the rows have `sites`. Under
        `protocol.balance=device`, that field holds the devices.
        """
        unbalanced = development(dataset, fold)
        if settings.protocol.balance == "none":
            return unbalanced
        site_of_exam = pd.factorize(unbalanced.exams[settings.protocol.balance], sort=True)[0]
        return replace(
            unbalanced,
            rows=replace(unbalanced.rows, sites=site_of_exam[unbalanced.rows.exam_numbers]),
        )

    def scored_items(
        self, dataset: Dataset, positions: Array, clips: Clips, step: float
    ) -> tuple[pd.DataFrame, Clips]:
        rows = dataset.rows.iloc[positions][["patient", "label"]]
        return rows.rename_axis("row").reset_index(), clips

    def objective(self, settings: Settings) -> Objective:
        return partial(exam_auc, aggregate=settings.aggregate)

    def fit_decisions(
        self, model: SavedModel, scored: DevelopmentScores, settings: Settings
    ) -> SavedModel:
        return fit_patient_decisions(model, scored, settings)

    def threshold(self, model: SavedModel) -> float:
        return model.thresholds[primary_score(model)]

    def evaluate(
        self, tests: Iterable[FoldTest], winners: list[Winner], cohort: Cohort, settings: Settings
    ) -> Evaluation:
        return evaluation.evaluate_patients(tests, winners, cohort, settings)

    def with_added_figures(self, run: Result, manifest: Path, settings: Settings) -> Summary:
        summary = run.record
        predictions = run.predictions
        bootstrap = Bootstrap(predictions, settings.protocol.bootstrap, settings.seed)
        if settings.subgroups:
            # From the manifest's cells alone: the audio may be gone, and a column may be new.
            table = read_manifest(manifest, options=settings.data)
            # A patient counts as absent if any of their tested visits is.
            is_absent = ~visit_ids(predictions).isin(visit_ids(levels_of(table.rows)))
            if absent := sorted(set(predictions["patient"][is_absent])):
                raise InputError(
                    f"{manifest} lacks {len(absent)} patients of the run, such as {absent[0]}"
                )
            columns = read_subgroups(table, settings.subgroups, settings.data)
            added = by_subgroup(predictions, columns, bootstrap)
            summary = summary.model_copy(update={"subgroups": summary.subgroups | added})
        if settings.prevalence:
            # Yields, such as predictive values, are given at the threshold of the WHO verdict and
            # at the run's own. A verdict of format 1 or 2 names no rule, so the rule for the
            # target's sensitivity is taken.
            rule = aimed_rule(settings.who)
            if summary.who and summary.who.rule:
                rule = summary.who.rule
            cuts = winners_thresholds(run.folder, rule)
            # The stored predictions are already decided at the run's own threshold.
            decided = {rule: decided_at(predictions, cuts), settings.threshold: predictions}
            screening_yields = yields(decided, bootstrap, settings.prevalence)
            summary = summary.model_copy(update={"yields": screening_yields})
        return summary

    def tables(self, summary: Summary, rule: str) -> list[Table]:
        return tables.classifier_tables(summary, rule)

    def methods(self, run: Result, thresholds: list[str]) -> list[str]:
        config = run.folder.read_config()
        settings = config.parsed_settings
        # All folds' winners pool an exam's clips alike. A `vote` is computed as the upper median,
        # which reaches a threshold exactly when at least half of the clips do.
        aggregate = ModelRecord.read(run.folder.model(0) / "model.json").aggregate
        average = "upper median" if aggregate == "vote" else aggregate
        sentences = _pooling_methods(run.cohort, average)
        if settings.clinical.columns:
            columns = ", ".join(sorted(set(settings.clinical.columns)))
            sentences.append(
                f"A logistic regression fused the audio score with the clinical columns "
                f"{columns}, and was fitted on held-out audio scores."
            )
        level = settings.protocol.balance
        if level != "none":
            sentences.append(
                f"Training and thresholds were weighted so that every {level} had the same share "
                f"of positives, and configurations were compared by their AUC within {level}s."
            )
            # A ridge model regresses on *targets*: the labels as -1 and 1. Weights alone do not
            # keep it from learning the site (or device), so each site's targets are also *shifted*,
            # moving their mean towards the overall mean. Runs begun in format 1 or 2 did not shift.
            if "ridge" in set(run.trials["model.name"]) and config.begun_in_format >= 3:
                sentences.append(f"The targets of ridge models were also shifted by {level}.")
        sentences += thresholds
        who = run.record.who
        # A verdict that names no rule is of format 1 or 2, and was taken at the run's threshold.
        if who and who.rule is not None and who.rule != settings.threshold:
            # A cross-fitted score is from a winner that was chosen without that patient.
            sentences.append(
                f"The WHO target was judged at a second threshold, {rule_text(who.rule)}, on "
                "the same patients' cross-fitted scores."
            )
        if settings.conformal:
            # The coverage is the share of a class that does not get the other class's answer.
            sentences.append(
                "Class-conditional conformal prediction gave each patient the answer positive, "
                f"negative or unsure, with a coverage of {settings.conformal:g} in each class."
            )
        return sentences


def _too_few_patients_warnings(cohort: Cohort, settings: Settings) -> list[str]:
    """Return a warning if a fold has too few held-out patients to aim at some rate.

    A threshold that is set on n positives can promise a sensitivity of n / (n + 1) at most, and
    likewise for negatives and specificity. Only the first such case is reported.
    """
    # Each threshold rule that the run needs, and the words by which the warning says what asked for
    # it. None stands for the key `threshold`. `conformal` needs a threshold for each class.
    asked_by: dict[str, str | None] = {settings.threshold: None}
    asked_by.setdefault(aimed_rule(settings.who), "The WHO verdict")
    if coverage := settings.conformal:
        asked_by[f"sensitivity:{coverage}"] = f"conformal={coverage}"
        asked_by[f"specificity:{coverage}"] = f"conformal={coverage}"
    for fold in cohort.splits:
        labels = development(cohort.dataset, fold).rows.held_out_labels
        for rule, asker in asked_by.items():
            if warning := target_warning(rule, labels, asker):
                return [warning]
    return []


def _inner_folds_warnings(cohort: Cohort, level: str) -> list[str]:
    """Return a warning unless the inner folds, like the test sets, are whole sites or devices.

    `level` is `site` or `device`: whichever `folds.kind` leaves out of each outer fold.
    """
    for fold in cohort.splits:
        if not holds_out_whole(level, fold, cohort.dataset):
            exams = development(cohort.dataset, fold).exams
            cause = f"There are too few {level}s with both classes"
            # A patient is never split between folds, so their sites or devices cannot be either.
            if exams.groupby("patient")[level].nunique().max() > 1:
                cause = f"Patients have several {level}s, so there is no way"
            preposition = "at" if level == "site" else "on"
            return [
                f"{cause} to hold {level}s out in the inner folds too. So the expected AUC and the "
                f"thresholds describe {level}s that the model knows, and may not hold "
                f"{preposition} the test {level}."
            ]
    return []


def _splits_file_warnings(cohort: Cohort, settings: Settings) -> list[str]:
    """Return a warning if `folds.kind` and the folds of `folds.file` disagree on what is left out.

    A fold leaves a site or device out if it tests that one alone, and never trains on it.
    """
    levels = ("site", "device")
    left_out = [level for level in levels if left_out_by(cohort.splits, cohort.dataset, level)]
    asked = settings.folds.left_out
    if asked and asked not in left_out:
        return [
            f"Despite folds.kind={asked}, the folds of folds.file do not each leave a {asked} out. "
            f"The test figures are of {asked}s that the models know."
        ]
    # The file has no folds for the final model, whose inner folds follow `folds.kind` instead.
    if left_out and not asked and settings.protocol.final:
        return [
            f"The folds of folds.file each leave a {left_out[0]} out, but the final model's "
            f"threshold is set for known ones. For a new one too, add folds.kind={left_out[0]}."
        ]
    return []


def _pooling_methods(clips: pd.DataFrame, average: str) -> list[str]:
    """Return the sentences on what got a score, and how its clips were pooled.

    `clips` is the run's `cohort.csv`, which has `visit`, `device` and `sound_kind` only if the
    study has those levels. `average` is the pooling in words, such as "mean".
    """
    sentences = []
    scored = "A patient's score" if "visit" not in clips else "A visit's score"
    if "device" in clips:
        scored += " on one device"
    if "sound_kind" in clips:
        sentences.append(
            f"Each model read one kind of sound. {scored} was a weighted mean over the kinds that "
            f"had been recorded, each of which was the {average} over its clips."
        )
    elif exam_ids(clips).duplicated().any():  # Some exam has several clips.
        pronoun = "its" if "visit" in clips else "their"
        sentences.append(f"{scored} was the {average} over {pronoun} clips.")
    if "device" in clips:
        sentences.append(
            "Each device was scored alone, and the devices of one visit shared its weight in "
            "training, thresholds and figures."
        )
    return sentences
