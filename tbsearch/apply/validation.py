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

    Return None unless they are of both classes.
    """
    table = scored.table
    everyone = scored.heard.exams
    labels = exam_ids(table).map(everyone["label"])
    counted = (labels >= 0) & (table["decision"] != NO_DECISION) & ~table["patient"].isin(seen)
    if labels[counted].nunique() < 2:
        return None
    table = table[counted].assign(label=labels[counted].astype(int), outer_fold=0)
    table = table.reset_index(drop=True)
    exams = exam_ids(table)
    table = table.join(scored.parts.loc[exams].add_suffix("_score").reset_index(drop=True))
    names = table["patient"].unique().tolist()
    dataset = scored.heard.take(scored.heard.exam_of_clip.isin(exams).to_numpy())
    # What the site alone tells is worked out from this cohort's own prevalences.
    cohort = Cohort(dataset, [Fold(names, pd.Series(0, names))], scored.clinical, subgroups)

    if "answer" not in table:
        settings = settings.model_copy(update={"conformal": None})
    thresholds = pd.DataFrame([thresholds_of(model, settings) for model in models]).mean().to_dict()
    table["risk"] = np.mean([risks_of(model, table["score"].to_numpy()) for model in models], 0)
    bootstrap = Bootstrap(table, settings.protocol.bootstrap, settings.seed)
    measured = measure_patients(table, [thresholds], cohort, bootstrap, settings)
    metrics = {n: Estimate(mean=m.mean, ci=m.ci) for n, m in measured.figures["metrics"].items()}
    figures = measured.figures | {"patients": len(names), "metrics": metrics}
    figures["flow"] = _flow(scored, seen, names, figures["flow"])
    if (warned := table["warning"] != "").any():
        groups = warned.map({True: "With a warning", False: "Without"})
        figures["by_warning"] = by_group(table, groups, bootstrap)
    predictions = measured.predictions.drop(columns="warning")
    if "site" in dataset.rows:
        predictions["site"] = exams.map(everyone["site"])
    warnings = measured.warnings + shortcut_warnings(figures["shortcuts"])
    if models[0].adaptation and models[0].tables:
        warnings.append(
            "Only the fused score's threshold was adapted. Compare the audio and the clinical "
            "columns alone by their AUC, and not by their rates."
        )
    return replace(measured, figures=figures, predictions=predictions, warnings=warnings)


def _flow(scored: Scored, seen: list[str], counted: list[str], analysed: Flow) -> Flow:
    """Return the flow from the whole manifest, given that of the patients who are `counted`."""
    table = scored.table
    given = flow_of(scored.given)
    everyone = {*table["patient"], *scored.given.skipped["patient"]} - {""}
    decided = set(table["patient"][table["decision"] != NO_DECISION])
    undecided = set(table["patient"]) - decided
    known = decided & set(seen)
    causes = {
        OTHER_LABEL: everyone - set(table["patient"]),
        "nothing to score": undecided,
        "seen in training": known,
        "no label": decided - known - set(counted),
    }
    return analysed.model_copy(
        update={
            "rows": scored.rows,
            "patients": len(everyone),
            "rows_left_out": given.rows_left_out,
            "patients_left_out": {cause: len(who) for cause, who in causes.items() if who},
        }
    )
