"""`tbsearch compare`: models that were tested on the same patients, side by side.

The table is like Table 7.10 of Frost (2023), which lists several models' test figures. The models
are either finished runs, or external validations: files of scores that `predict` wrote for patients
with labels. Each is compared with the first.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from tbsearch.base.files import write_atomically
from tbsearch.base.outputs import refuse_overwriting
from tbsearch.config.settings import Section
from tbsearch.data.levels import exam_ids, unit_of, visit_ids
from tbsearch.errors import InputError, pluralize
from tbsearch.results.folder import RunFolder
from tbsearch.results.result import Result, load
from tbsearch.results.scores_files import ScoresFiles
from tbsearch.results.summary import PredictionSummary
from tbsearch.results.text_table import Table, figure
from tbsearch.stats.bootstrap import Bootstrap, Estimate, Metrics

CAUTION = (
    "Picking the best row is itself a selection on test patients, and makes its AUC too high. To "
    "choose honestly, put the alternatives in one search, as space=all does."
)
"""The note that goes with every comparison."""
_RESAMPLES = 2000
"""The number of bootstrap resamples behind the interval of a difference."""
_CONFOUNDERS = ("site", "device")
"""What a model may learn in place of the disease. Models are also compared within each."""


class CompareOptions(Section):
    """The keys of `tbsearch compare`. `out` is a file for the table, as CSV or LaTeX."""

    out: Path | None = None


@dataclass(frozen=True)
class Comparison:
    """The test figures of several runs on the same splits, or of models on one cohort."""

    figures: pd.DataFrame
    """A row per run. `difference` is its AUC less the first run's, on the same resamples.

    `threshold` is the rule at which `sensitivity` and `specificity` are taken.
    With several sites, `within_sites` and `site_difference` compare only patients of one site.
    `within_devices` and `device_difference` do the same for devices.
    """
    synthetic: bool
    warnings: list[str]

    @property
    def table(self) -> Table:
        """`figures` as a table of text, for the terminal, CSV or LaTeX."""
        figures = self.figures
        # The first run has no difference from itself, so `[1:]` leaves that cell empty.
        columns = {
            "Run": figures["run"],
            "Parameters": figures["parameters"].map("{:,.0f}".format, na_action="ignore"),
            "Development AUC": figures["dev_auc"].map(figure, na_action="ignore"),
            "Sensitivity": figures["sensitivity"].map(figure),
            "Specificity": figures["specificity"].map(figure),
            "EER": figures["eer"].map(figure),
            "Test AUC (95% interval)": self._with_interval("auc", sign=""),
            "Against the first (95% interval)": self._with_interval("difference", sign="+")[1:],
        }
        for level in _CONFOUNDERS:
            if f"within_{level}s" in figures:
                differences = self._with_interval(f"{level}_difference", sign="+")
                columns[f"AUC within {level}s"] = figures[f"within_{level}s"].map(figure)
                columns[f"Against the first, within {level}s"] = differences[1:]
        columns["Threshold of the rates"] = figures["threshold"]
        rows = pd.DataFrame(columns, dtype=object).fillna("-").to_numpy().tolist()
        title = "Models on the same test patients"
        return Table("comparison", title, list(columns), rows, CAUTION, self.synthetic)

    def _with_interval(self, name: str, sign: str) -> pd.Series:
        """Return the column `name` as "mean (low to high)". A `sign` of "+" marks positives too."""
        rows = self.figures[[name, f"{name}_low", f"{name}_high"]].to_numpy()
        spec = f"{sign}.3f"
        texts = [f"{mean:{spec}} ({low:{spec}} to {high:{spec}})" for mean, low, high in rows]
        return pd.Series(texts)


@dataclass(frozen=True)
class _Tested:
    """A model with its test results, from a run or from an external validation."""

    predictions: pd.DataFrame
    metrics: Metrics
    synthetic: bool
    warnings: list[str]
    rule: str
    """The rule of the threshold at which its sensitivity and specificity are taken."""
    parameters: float | None = None
    """The size of a winner's model, averaged over folds. Only a run has this and `dev_auc`."""
    dev_auc: float | None = None


def compare(paths: Sequence[Path], options: CompareOptions) -> Comparison:
    """Compare each model's test AUC with the first model's, on the same resamples of patients."""
    if len(paths) < 2:
        raise InputError("tbsearch compare needs two run folders or more, or two files of scores")
    if options.out and options.out.suffix not in (".csv", ".tex"):
        raise InputError(f"out={options.out}: it must end in .csv or .tex")
    refuse_overwriting(out=options.out)
    files = [path for path in paths if path.is_file()]
    others = [path for path in paths if path not in files]
    if files and others:
        raise InputError(f"{files[0]} is a file of scores, and {others[0]} is not")
    models = _read_validations(paths) if files else _read_runs(paths)
    # From here on, the predictions have only the shared visits. The metrics are still of all.
    models, warnings = _paired(paths, models)
    levels = [level for level in _CONFOUNDERS if _can_compare_within(level, models)]

    first = models[0]
    short_names = [_name(path) for path in paths]
    # Runs whose folders have the same name are told apart by their paths.
    names = [
        name if short_names.count(name) == 1 else str(path)
        for name, path in zip(short_names, paths, strict=True)
    ]
    rows = []
    bootstrap = Bootstrap(first.predictions, _RESAMPLES, seed=0)
    for name, model in zip(names, models, strict=True):
        difference = Estimate(mean=0, ci=[0, 0])
        if model is not first:
            difference = bootstrap.auc_difference(model.predictions, first.predictions)
        warnings += [f"{name}: {warning}" for warning in model.warnings]
        row: dict[str, object] = {
            "run": name,
            "parameters": model.parameters,
            "dev_auc": model.dev_auc,
        }
        for metric in ("sensitivity", "specificity", "eer"):
            row[metric] = model.metrics[metric].mean
        row.update(_columns("auc", model.metrics["auc"]))
        row.update(_columns("difference", difference))
        for level in levels:
            within = _within(level, model, first, bootstrap)
            if within:
                row.update(within)
                warnings += _confounding_warnings(level, difference, within, name, names[0])
        row["threshold"] = model.rule
        rows.append(row)
    if len({model.rule for model in models}) > 1:
        warnings.append("Their thresholds follow different rules. Compare AUCs, and not rates.")
    synthetic = any(model.synthetic for model in models)
    comparison = Comparison(pd.DataFrame(rows), synthetic, warnings)
    if options.out:
        table = comparison.table
        text = table.csv() if options.out.suffix == ".csv" else table.latex()
        write_atomically(options.out, text)
    return comparison


def _confounding_warnings(
    level: str, difference: Estimate, within: dict[str, float], name: str, first_name: str
) -> list[str]:
    """Return a warning if one model is clearly better overall, but not within sites or devices.

    `difference` is the AUC of the model `name` less that of the first model. `within` is the result
    of `_within` for `level`, which is "site" or "device".
    """
    low, high = difference.ci
    if low > 0 and within[f"{level}_difference_low"] <= 0:
        better = name
        worse = first_name
    elif high < 0 and within[f"{level}_difference_high"] >= 0:
        better = first_name
        worse = name
    else:
        return []
    return [
        f"{better} beats {worse} overall, but not within {level}s. It may only have "
        f"learnt the {level}."
    ]


def _can_compare_within(level: str, models: list[_Tested]) -> bool:
    """Return whether the first model's test has several sites or devices, known for every model.

    A site belongs to a visit, so the other models can take theirs from the first. One visit can
    have several devices, so each model must name its own.
    """
    first = models[0].predictions
    if level not in first or first[level].nunique() < 2:
        return False
    return level == "site" or all(level in model.predictions for model in models)


def _within(level: str, model: _Tested, first: _Tested, bootstrap: Bootstrap) -> dict[str, float]:
    """Return a model's columns for its AUC within sites or devices, and against the first model.

    That AUC counts only pairs of a positive and a negative who share a fold and a site or device.
    The result is empty if there is no such pair.
    """
    predictions = model.predictions
    group_columns = ["outer_fold", level]
    if level == "site":  # The first model's sites are used, since the others may have none.
        visit_columns = _visit_columns([predictions, first.predictions])
        sites = first.predictions.groupby(visit_columns)["site"].first()
        predictions = predictions.drop(columns="site", errors="ignore")
        predictions = predictions.join(sites, on=visit_columns)
    within = bootstrap.auc_within(predictions, group_columns)
    if not within:
        return {}
    difference = Estimate(mean=0, ci=[0, 0])
    if model is not first:
        difference = bootstrap.auc_difference(predictions, first.predictions, group_columns)
    return {f"within_{level}s": within.mean} | _columns(f"{level}_difference", difference)


def _columns(name: str, estimate: Estimate) -> dict[str, float]:
    """Return an estimate as three columns of `Comparison.figures`: its mean and its interval."""
    return {name: estimate.mean, f"{name}_low": estimate.ci[0], f"{name}_high": estimate.ci[1]}


def _read_runs(paths: Sequence[Path]) -> list[_Tested]:
    results = [load(path) for path in paths]
    models = []
    for result in results:
        _refuse_unpaired(results[0], result)
        models.append(_tested_run(result))
    return models


def _tested_run(result: Result) -> _Tested:
    """Return what the comparison needs of a finished run."""
    winners = result.winners
    record = result.record
    # Not every model can count its parameters. The mean is NaN unless every fold's winner can.
    parameters = winners["parameters"].mean(skipna=False) if "parameters" in winners else None
    rule = result.folder.read_config().parsed_settings.threshold
    warnings = [warning for warning in (record.against_chance, *record.warnings) if warning]
    metrics = record.shown_metrics(rule)
    predictions = result.predictions
    cohort = result.cohort
    # `predictions.csv` has no sites, so each visit gets the site of most of its clips. A detector's
    # cohort may have sites too, but it has no figures by site and is not compared within them.
    if "site" in cohort and record.site:
        sites_by_visit = cohort["site"].groupby(visit_ids(cohort))
        commonest_site = sites_by_visit.agg(lambda sites: sites.mode()[0])
        predictions["site"] = visit_ids(predictions).map(commonest_site)
    return _Tested(
        predictions=predictions,
        metrics=metrics,
        synthetic=record.synthetic,
        # `against_chance` may be among the run's warnings too, and is kept only once.
        warnings=list(dict.fromkeys(warnings)),
        rule=rule,
        parameters=parameters,
        dev_auc=record.dev_auc.mean,
    )


def _read_validations(paths: Sequence[Path]) -> list[_Tested]:
    """Return what the comparison needs of each of these files of scores."""
    models = []
    for path in paths:
        files = ScoresFiles(path)
        predictions = files.read_predictions()
        summary = PredictionSummary.read(files.summary)
        model = _Tested(
            predictions=predictions,
            metrics=summary.metrics,
            synthetic=summary.trained_on_synthetic_data,
            warnings=summary.warnings,
            # A summary from an earlier release does not name its rule.
            rule=summary.threshold_rule or "not recorded",
        )
        models.append(model)
    return models


def _paired(paths: Sequence[Path], models: list[_Tested]) -> tuple[list[_Tested], list[str]]:
    """Return the models with only the visits that all of them were tested on, and any warnings.

    The warnings say what was left out, or still differs. Raise `InputError` if the models cannot be
    compared on those visits.
    """
    tables = [model.predictions for model in models]
    names = " and ".join(map(str, paths))
    visit_columns = _visit_columns(tables)
    # This has a row for each visit, and a column of labels for each model. A label is missing where
    # the model was not tested on the visit. `max` makes one label of a visit's rows.
    labels = pd.concat([table.groupby(visit_columns)["label"].max() for table in tables], axis=1)
    shared = labels.dropna()
    if (shared.nunique(axis=1) > 1).any():
        raise InputError(f"{names} give some patients different labels")
    shared_ids = visit_ids(shared.index.to_frame())
    kept = [table[visit_ids(table[visit_columns]).isin(shared_ids)] for table in tables]
    if shared.empty or any(_has_a_fold_of_one_class(table) for table in kept):
        raise InputError(f"{names} do not share patients of both classes, so cannot be paired")

    warnings = []
    if unpaired := len(labels) - len(shared):
        # This is "visit" if all the tables have visits, and otherwise "patient".
        unit = visit_columns[-1]
        warnings.append(
            f"The differences are of the {len(shared):,} {unit}s that all of them count. They "
            f"leave out {pluralize(unpaired, unit)} whom the other figures include."
        )
    # An exam is one visit on one device, so the same visits can still give different exams.
    distinct_exam_sets = {frozenset(exam_ids(table)) for table in kept}
    if len(distinct_exam_sets) > 1:
        distinct_units = dict.fromkeys(unit_of(table) for table in kept)
        units = " and ".join(f"{unit}s" for unit in distinct_units)
        warnings.append(
            f"They do not score the same {units}, as their visits or devices differ. The "
            "differences are paired by patient, and include what that changes."
        )
    pairs = zip(models, kept, strict=True)
    return [replace(model, predictions=table) for model, table in pairs], warnings


def _has_a_fold_of_one_class(predictions: pd.DataFrame) -> bool:
    """Return whether some outer fold lacks positives or negatives, and so has no AUC."""
    return bool(predictions.groupby("outer_fold")["label"].nunique().min() < 2)


def _name(path: Path) -> str:
    """Return the name of a file of scores, or of the run whose results a folder gives."""
    return path.name if path.is_file() else RunFolder(path).last_finished.name


def _visit_columns(tables: Sequence[pd.DataFrame]) -> list[str]:
    """Return the columns that tell visits apart in all of these tables."""
    return ["patient", "visit"] if all("visit" in table for table in tables) else ["patient"]


def _refuse_unpaired(first: Result, other: Result) -> None:
    """Raise `InputError` unless two runs have the same task, and split shared patients alike."""
    if first.record.task != other.record.task:
        raise InputError(f"One of {first.path} and {other.path} detects coughs, and one classifies")
    first_patients = set(first.splits["patient"])
    other_patients = set(other.splits["patient"])
    shared = first_patients & other_patients
    # Only shared columns are compared, since one run alone may name the site that each fold tests.
    columns = first.splits.columns.intersection(other.splits.columns)
    splits = [
        table.loc[table["patient"].isin(shared), columns].reset_index(drop=True)
        for table in (first.splits, other.splits)
    ]
    if not splits[0].equals(splits[1]):
        # A file of splits can be reused for a larger cohort, but not for a smaller one. So if one
        # run has only some of the other's patients, the advice is to reuse that run's splits.
        if other_patients < first_patients:
            reference = other
            to_repeat = first
        else:
            reference = first
            to_repeat = other
        raise InputError(
            f"{to_repeat.path} has other splits than {reference.path}, so they cannot be paired. "
            f"Run it again with folds.file={reference.folder.splits}"
        )
