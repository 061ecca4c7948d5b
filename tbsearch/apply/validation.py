"""External validation: the figures of a model on new, labelled patients."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tbsearch.apply.limits import NO_DECISION
from tbsearch.apply.scoring import Scored
from tbsearch.config.settings import Settings
from tbsearch.protocol.splits import Fold
from tbsearch.results.saved_model import SavedModel
from tbsearch.results.summary import Flow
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
    table, everyone = scored.table, scored.heard.patients
    labels = table["patient"].map(everyone["label"])
    counted = (labels >= 0) & (table["decision"] != NO_DECISION) & ~table["patient"].isin(seen)
    if labels[counted].nunique() < 2:
        return None
    table = table[counted].assign(label=labels[counted].astype(int), outer_fold=0)
    table = table.join(scored.parts.add_suffix("_score"), on="patient").reset_index(drop=True)
    names = table["patient"].tolist()
    dataset = scored.heard.take(scored.heard.rows["patient"].isin(names).to_numpy())
    # What the site alone tells is worked out from this cohort's own prevalences.
    cohort = Cohort(dataset, [Fold(names, pd.Series(0, names))], scored.clinical, subgroups)

    thresholds = pd.DataFrame([thresholds_of(model, settings) for model in models]).mean().to_dict()
    table["risk"] = np.mean([risks_of(model, table["score"].to_numpy()) for model in models], 0)
    bootstrap = Bootstrap(table, settings.protocol.bootstrap, settings.seed)
    measured = measure_patients(table, [thresholds], cohort, bootstrap, settings)
    metrics = {n: Estimate(mean=m.mean, ci=m.ci) for n, m in measured.figures["metrics"].items()}
    figures = measured.figures | {"patients": len(table), "metrics": metrics}
    figures["flow"] = _flow(scored, seen, figures["flow"])
    if (warned := table.set_index("patient")["warning"] != "").any():
        groups = warned.map({True: "With a warning", False: "Without"})
        figures["by_warning"] = by_group(table, groups, bootstrap)
    predictions = measured.predictions.drop(columns="warning")
    if "site" in dataset.rows:
        predictions["site"] = predictions["patient"].map(everyone["site"])
    warnings = measured.warnings + shortcut_warnings(figures["shortcuts"])
    return replace(measured, figures=figures, predictions=predictions, warnings=warnings)


def _flow(scored: Scored, seen: list[str], analysed: Flow) -> Flow:
    """Return the flow from the whole manifest, given that of the patients who are counted."""
    table, given = scored.table.set_index("patient"), flow_of(scored.given)
    undecided = (table["decision"] == NO_DECISION).sum()
    known = (table.index.isin(seen) & (table["decision"] != NO_DECISION)).sum()
    patients = len({*table.index, *scored.given.skipped["patient"]} - {""})
    unlabelled = patients - undecided - known - analysed.negative - analysed.positive
    causes = {"nothing to score": undecided, "seen in training": known, "no label": unlabelled}
    return analysed.model_copy(
        update={
            "rows": scored.rows,
            "patients": patients,
            "rows_left_out": given.rows_left_out,
            "patients_left_out": {cause: int(count) for cause, count in causes.items() if count},
        }
    )
