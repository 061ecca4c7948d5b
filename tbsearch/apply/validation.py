"""External validation: the figures of a model on new, labelled patients."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tbsearch.apply.limits import NO_DECISION
from tbsearch.apply.scoring import Scored
from tbsearch.config.settings import Settings
from tbsearch.data.levels import exam_ids
from tbsearch.protocol.splits import Fold
from tbsearch.results.saved_model import SavedModel
from tbsearch.results.summary import OTHER_LABEL, Flow
from tbsearch.stats.bootstrap import Bootstrap, Estimate
from tbsearch.tasks.classification.description import flow_of
from tbsearch.tasks.classification.evaluation import measure_patients
from tbsearch.tasks.classification.groups import by_group
from tbsearch.tasks.classification.screening import risks_of, thresholds_of
from tbsearch.tasks.classification.shortcuts import shortcut_warnings
from tbsearch.tasks.interface import Cohort, Evaluation


def validate(
    scored: Scored,
    seen: list[str],
    subgroups: pd.DataFrame,
    models: list[SavedModel],
    settings: Settings,
) -> Evaluation | None:
    """Measure the labelled patients who have a score and were not `seen` in training.

    Return None unless they are of both classes. The figures come from the code that evaluates a
    run, to which the patients are presented as the test set of a single fold.
    """
    table = _counted_exams(scored, seen)
    if table is None:
        return None
    exams = exam_ids(table)
    # These become the columns `audio_score` and, with fusion, `clinical_score` and `fused_score`.
    part_scores = scored.parts.loc[exams].add_suffix("_score")
    table = table.join(part_scores.reset_index(drop=True))
    patients = table["patient"].unique().tolist()
    dataset = scored.as_scored.take(scored.as_scored.exam_of_clip.isin(exams).to_numpy())
    # The same patients are this fold's test and development sets. How well the site alone tells
    # the label is therefore worked out from this cohort's own prevalences.
    inner_folds = pd.Series(0, index=patients)
    fold = Fold(test=patients, development=inner_folds)
    cohort = Cohort(dataset, [fold], scored.clinical, subgroups)

    if "answer" not in table:
        # Even if its run had `conformal`, a model that was adapted to a referral rate alone has
        # no thresholds for the answer "unsure".
        settings = settings.model_copy(update={"conformal": None})
    thresholds_by_model = pd.DataFrame([thresholds_of(model, settings) for model in models])
    thresholds = thresholds_by_model.mean().to_dict()
    # A risk is a score as a calibrated probability of the disease.
    risks_by_model = [risks_of(model, table["score"].to_numpy()) for model in models]
    table["risk"] = np.mean(risks_by_model, axis=0)
    bootstrap = Bootstrap(table, settings.protocol.bootstrap, settings.seed)
    measured = measure_patients(table, [thresholds], cohort, bootstrap, settings)
    # With a single fold there is no spread between folds, so only the mean and interval are kept.
    metrics = {
        name: Estimate(mean=metric.mean, ci=metric.ci)
        for name, metric in measured.figures["metrics"].items()
    }
    figures = measured.figures | {"patients": len(patients), "metrics": metrics}
    figures["flow"] = _flow(scored, seen, patients, figures["flow"])
    has_warning = table["warning"] != ""
    if has_warning.any():
        groups = has_warning.map({True: "With a warning", False: "Without"})
        figures["by_warning"] = by_group(table, groups, bootstrap)
    predictions = measured.predictions.drop(columns="warning")
    if "site" in dataset.rows:
        predictions["site"] = exams.map(scored.as_scored.exams["site"])
    warnings = measured.warnings + shortcut_warnings(figures["shortcuts"])
    if models[0].adaptation and models[0].tables:  # `tables` are the models of clinical fusion.
        warnings.append(
            "Only the fused score's threshold was adapted. Compare the audio and the clinical "
            "columns alone by their AUC, and not by their rates."
        )
    return replace(measured, figures=figures, predictions=predictions, warnings=warnings)


def _counted_exams(scored: Scored, seen: list[str]) -> pd.DataFrame | None:
    """Return the rows of the exams to measure, with their labels. None if they lack a class."""
    table = scored.table
    labels = exam_ids(table).map(scored.as_scored.exams["label"])
    # The label is -1 if none was given, and NaN if the exam has no scored clip.
    counted = (labels >= 0) & (table["decision"] != NO_DECISION) & ~table["patient"].isin(seen)
    if labels[counted].nunique() < 2:
        return None
    table = table[counted].assign(label=labels[counted].astype(int), outer_fold=0)
    return table.reset_index(drop=True)


def _flow(scored: Scored, seen: list[str], counted: list[str], analysed: Flow) -> Flow:
    """Return the counts for the report's flow diagram: who was given, and who was left out why.

    `analysed` is the flow of only the patients who are `counted` in the figures. It is extended
    back to the whole manifest.
    """
    table = scored.table
    input_flow = flow_of(scored.as_given)
    everyone = {*table["patient"], *scored.as_given.skipped["patient"]} - {""}
    decided = set(table["patient"][table["decision"] != NO_DECISION])
    undecided = set(table["patient"]) - decided
    decided_but_seen = decided & set(seen)
    causes = {
        # Rows whose label is neither `data.positive` nor `data.negative` never reach the table.
        OTHER_LABEL: everyone - set(table["patient"]),
        "nothing to score": undecided,
        "seen in training": decided_but_seen,
        "no label": decided - decided_but_seen - set(counted),
    }
    return analysed.model_copy(
        update={
            "rows": scored.rows,
            "patients": len(everyone),
            "rows_left_out": input_flow.rows_left_out,
            "patients_left_out": {cause: len(who) for cause, who in causes.items() if who},
        }
    )
