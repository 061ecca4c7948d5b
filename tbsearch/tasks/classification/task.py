"""The classification task, as the rest of the package sees it."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from tbsearch.data.cache import ArrayCache
from tbsearch.data.dataset import Dataset, load_dataset
from tbsearch.data.manifest import Manifest, read_manifest
from tbsearch.data.synthetic import is_synthetic, synthetic_manifest
from tbsearch.errors import InputError
from tbsearch.protocol.objectives import Objective, patient_auc
from tbsearch.protocol.partition import Development, development
from tbsearch.protocol.splits import Fold
from tbsearch.protocol.winners import Winner
from tbsearch.results.saved_model import SavedModel
from tbsearch.results.summary import Figures, GroupResult, Summary
from tbsearch.settings import DataSettings, Settings
from tbsearch.stats.bootstrap import Bootstrap, Estimate
from tbsearch.stats.thresholds import target_warning
from tbsearch.tasks.classification import evaluation, tables
from tbsearch.tasks.classification.confounds import format_warnings
from tbsearch.tasks.classification.decisions import fit_patient_decisions
from tbsearch.tasks.classification.groups import by_group, read_subgroups
from tbsearch.tasks.classification.scoring import primary_score
from tbsearch.tasks.interface import Cohort, DevelopmentScores, Evaluation, FoldTest, Task, Wording
from tbsearch.text_table import Table
from trainables.examples import Array, Clips


class Classification(Task):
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
        rates_note="These two rates count all test patients together, with Wilson intervals; "
        "the tables below average the folds. ",
    )

    def check_settings(self, settings: Settings) -> None:
        """Accept every setting."""

    def check_branch(self, model: str, values: Mapping[str, tuple[Any, ...]]) -> None:
        """Accept every key."""

    def audio_warnings(self, dataset: Dataset) -> list[str]:
        return format_warnings(dataset)

    def split_warnings(self, cohort: Cohort, settings: Settings) -> list[str]:
        labels = cohort.dataset.patients["label"]
        held_out = (fold.development.index[fold.development >= 0] for fold in cohort.splits)
        targets: dict[str, str | None] = {settings.threshold: None}
        if coverage := settings.conformal:
            targets |= {
                f"{rate}:{coverage}": f"conformal={coverage}"
                for rate in ("sensitivity", "specificity")
            }
        too_few = (
            target_warning(rule, labels[p].to_numpy(), key)
            for p in held_out
            for rule, key in targets.items()
        )
        return list(filter(None, too_few))[:1]

    def synthetic_manifest(self, folder: Path, settings: Settings) -> Path:
        return synthetic_manifest(folder, settings.synthetic, settings.seed)

    def load_dataset(self, manifest: Manifest, cache: ArrayCache, options: DataSettings) -> Dataset:
        return load_dataset(manifest, cache, is_synthetic(manifest.source), options=options)

    def development(self, dataset: Dataset, fold: Fold, settings: Settings) -> Development:
        plain = development(dataset, fold)
        if settings.protocol.balance == "none":
            return plain
        sites = pd.factorize(dataset.patients.loc[fold.development.index, "site"], sort=True)[0]
        return replace(plain, rows=replace(plain.rows, sites=sites[plain.rows.patients]))

    def scored_items(
        self, dataset: Dataset, positions: Array, clips: Clips, step: float
    ) -> tuple[pd.DataFrame, Clips]:
        rows = dataset.rows.iloc[positions][["patient", "label"]]
        return rows.rename_axis("row").reset_index(), clips

    def objective(self, settings: Settings) -> Objective:
        return partial(patient_auc, aggregate=settings.protocol.aggregate)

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

    def subgroup_results(
        self, predictions: pd.DataFrame, manifest: Path, settings: Settings
    ) -> dict[str, list[GroupResult]]:
        # From the manifest's cells alone: the audio may be gone, and a column may be new.
        table = read_manifest(manifest, options=settings.data)
        if absent := sorted(set(predictions["patient"]) - set(table.rows["patient"])):
            raise InputError(
                f"{manifest} lacks {len(absent)} patients of the run, such as {absent[0]}"
            )
        bootstrap = Bootstrap(predictions, settings.protocol.bootstrap, settings.seed)
        subgroups = read_subgroups(table, settings.subgroups, settings.data.decimal)
        return {name: by_group(predictions, own, bootstrap) for name, own in subgroups.items()}

    def tables(self, summary: Summary) -> list[Table]:
        return tables.classifier_tables(summary)

    def headline_rates(self, summary: Figures) -> dict[str, Estimate]:
        assert summary.who
        rates = {"sensitivity": summary.who.sensitivity, "specificity": summary.who.specificity}
        return {name: Estimate(mean=rate.value, ci=rate.ci) for name, rate in rates.items()}

    def methods(self, settings: Settings, thresholds: list[str]) -> list[str]:
        how = "mean" if settings.protocol.aggregate == "mean" else "upper median"
        sentences = [f"A patient's score was the {how} over their coughs."]
        if columns := ", ".join(sorted(set(settings.clinical.columns))):
            sentences.append(
                f"A logistic regression fused it with the clinical columns {columns}, and was "
                "fitted on held-out audio scores."
            )
        if settings.protocol.balance == "site":
            sentences.append(
                "Training and thresholds were weighted so that every site had the same share of "
                "positives, and configurations were compared by their AUC within sites."
            )
        if settings.conformal:
            thresholds = [
                *thresholds,
                "Class-conditional conformal prediction gave each patient the answer positive, "
                f"negative or unsure, with a coverage of {settings.conformal:g} in each class.",
            ]
        return sentences + thresholds
