"""The classification task, as the rest of the package sees it."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from tbsearch.config.settings import DataSettings, Settings
from tbsearch.data.cache import ArrayCache
from tbsearch.data.dataset import Dataset, load_dataset
from tbsearch.data.synthetic import is_synthetic, synthetic_manifest
from tbsearch.data.tables.manifest import Manifest, read_manifest
from tbsearch.errors import InputError
from tbsearch.protocol.objectives import Objective, patient_auc
from tbsearch.protocol.partition import Development, development
from tbsearch.protocol.splits import Fold
from tbsearch.protocol.winners import Winner
from tbsearch.results.result import Result
from tbsearch.results.saved_model import ModelRecord, SavedModel
from tbsearch.results.summary import Figures, Shortcut, Summary
from tbsearch.results.text_table import Table
from tbsearch.stats.bootstrap import Bootstrap, Estimate
from tbsearch.stats.thresholds import target_warning
from tbsearch.stats.triage import verdict_rule
from tbsearch.tasks.classification import evaluation, tables
from tbsearch.tasks.classification.decisions import fit_patient_decisions
from tbsearch.tasks.classification.groups import by_subgroup, read_subgroups
from tbsearch.tasks.classification.scoring import primary_score
from tbsearch.tasks.classification.screening import decided_at, yields
from tbsearch.tasks.classification.shortcuts import find_shortcuts
from tbsearch.tasks.interface import Cohort, DevelopmentScores, Evaluation, FoldTest, Task, Wording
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
    )

    def check_settings(self, settings: Settings) -> None:
        """Accept every setting."""

    def check_branch(self, model: str, values: Mapping[str, tuple[Any, ...]]) -> None:
        """Accept every key."""

    def shortcuts(self, dataset: Dataset) -> list[Shortcut]:
        return find_shortcuts(dataset)

    def split_warnings(self, cohort: Cohort, settings: Settings) -> list[str]:
        labels = cohort.dataset.patients["label"]
        held_out = (fold.development.index[fold.development >= 0] for fold in cohort.splits)
        targets: dict[str, str | None] = {settings.threshold: None}
        targets.setdefault(verdict_rule(settings.who, settings.threshold), "The WHO verdict")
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
        warnings = list(filter(None, too_few))[:1]
        sites = cohort.dataset.patients["site"]
        if settings.folds.kind == "site" and any(
            fold.development.groupby(sites).nunique().max() > 1 for fold in cohort.splits
        ):
            warnings.append(
                "There are too few sites with both classes to hold sites out in the inner folds "
                "too. So the expected AUC and the thresholds describe sites that the model knows, "
                "and may not hold at the test site."
            )
        return warnings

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
        return partial(patient_auc, aggregate=settings.aggregate)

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
        summary, predictions = run.record, run.predictions
        bootstrap = Bootstrap(predictions, settings.protocol.bootstrap, settings.seed)
        if settings.subgroups:
            # From the manifest's cells alone: the audio may be gone, and a column may be new.
            table = read_manifest(manifest, options=settings.data)
            if absent := sorted(set(predictions["patient"]) - set(table.rows["patient"])):
                raise InputError(
                    f"{manifest} lacks {len(absent)} patients of the run, such as {absent[0]}"
                )
            columns = read_subgroups(table, settings.subgroups, settings.data.decimal)
            added = by_subgroup(predictions, columns, bootstrap)
            summary = summary.model_copy(update={"subgroups": summary.subgroups | added})
        if settings.prevalence:
            targets = [winner.thresholds["target"] for winner in run.folder.read_winners()]
            rule = verdict_rule(settings.who, settings.threshold)
            decided = {rule: decided_at(predictions, targets)} | {settings.threshold: predictions}
            found = yields(decided, bootstrap, settings.prevalence)
            summary = summary.model_copy(update={"yields": found})
        return summary

    def tables(self, summary: Summary) -> list[Table]:
        return tables.classifier_tables(summary)

    def headline_rates(self, summary: Figures) -> dict[str, Estimate]:
        assert summary.who
        rates = {"sensitivity": summary.who.sensitivity, "specificity": summary.who.specificity}
        return {name: Estimate(mean=rate.value, ci=rate.ci) for name, rate in rates.items()}

    def methods(self, run: Result, thresholds: list[str]) -> list[str]:
        config, sentences = run.folder.read_config(), []
        settings = config.parsed_settings
        if run.cohort["patient"].duplicated().any():
            how = ModelRecord.read(run.folder.model(0) / "model.json").aggregate
            how = "upper median" if how == "vote" else how
            sentences.append(f"A patient's score was the {how} over their clips.")
        if columns := ", ".join(sorted(set(settings.clinical.columns))):
            sentences.append(
                f"A logistic regression fused the audio score with the clinical columns "
                f"{columns}, and was fitted on held-out audio scores."
            )
        if settings.protocol.balance == "site":
            sentences.append(
                "Training and thresholds were weighted so that every site had the same share of "
                "positives, and configurations were compared by their AUC within sites."
            )
            if "ridge" in set(run.trials["model.name"]) and config.begun_in_format >= 3:
                sentences.append("The targets of ridge models were also shifted by site.")
        if (who := run.record.who) and who.rule not in (None, settings.threshold):
            thresholds = [
                *thresholds,
                "The WHO target was judged at a second threshold, set for a sensitivity of "
                f"{who.sensitivity.target:g} on the same patients' cross-fitted scores.",
            ]
        if settings.conformal:
            thresholds = [
                *thresholds,
                "Class-conditional conformal prediction gave each patient the answer positive, "
                f"negative or unsure, with a coverage of {settings.conformal:g} in each class.",
            ]
        return sentences + thresholds
