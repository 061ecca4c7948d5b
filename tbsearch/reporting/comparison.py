"""`tbsearch compare`: models that were tested on the same patients (Frost Table 7.10)."""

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
_RESAMPLES = 2000
_CONFOUNDERS = ("site", "device")


class CompareOptions(Section):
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
        figures = self.figures
        columns = {
            "Run": figures["run"],
            "Parameters": figures["parameters"].map("{:,.0f}".format, na_action="ignore"),
            "Development AUC": figures["dev_auc"].map(figure, na_action="ignore"),
            "Sensitivity": figures["sensitivity"].map(figure),
            "Specificity": figures["specificity"].map(figure),
            "EER": figures["eer"].map(figure),
            "Test AUC (95% interval)": self._with_interval("auc", ""),
            "Against the first (95% interval)": self._with_interval("difference", "+")[1:],
        }
        for level in _CONFOUNDERS:
            if f"within_{level}s" in figures:
                differences = self._with_interval(f"{level}_difference", "+")
                columns[f"AUC within {level}s"] = figures[f"within_{level}s"].map(figure)
                columns[f"Against the first, within {level}s"] = differences[1:]
        columns["Threshold of the rates"] = figures["threshold"]
        rows = pd.DataFrame(columns, dtype=object).fillna("-").to_numpy().tolist()
        title = "Models on the same test patients"
        return Table("comparison", title, list(columns), rows, CAUTION, self.synthetic)

    def _with_interval(self, name: str, sign: str) -> pd.Series:
        rows = self.figures[[name, f"{name}_low", f"{name}_high"]].to_numpy()
        return pd.Series([f"{m:{sign}.3f} ({a:{sign}.3f} to {b:{sign}.3f})" for m, a, b in rows])


@dataclass(frozen=True)
class _Tested:
    """A run or an external validation."""

    predictions: pd.DataFrame
    metrics: Metrics
    synthetic: bool
    warnings: list[str]
    rule: str
    """That of the threshold at which its sensitivity and specificity are taken."""
    parameters: float | None = None
    dev_auc: float | None = None


def compare(paths: Sequence[Path], options: CompareOptions) -> Comparison:
    """Compare each test AUC with the first, by a paired bootstrap."""
    if len(paths) < 2:
        raise InputError("tbsearch compare needs two run folders or more, or two files of scores")
    if options.out and options.out.suffix not in (".csv", ".tex"):
        raise InputError(f"out={options.out}: it must end in .csv or .tex")
    refuse_overwriting(out=options.out)
    files = [path for path in paths if path.is_file()]
    if files and (others := [path for path in paths if path not in files]):
        raise InputError(f"{files[0]} is a file of scores, and {others[0]} is not")
    tested, warnings = _paired(paths, _validations(paths) if files else _runs(paths))
    levels = [level for level in _CONFOUNDERS if _can_compare_within(level, tested)]

    first = tested[0]
    names = [_name(path) for path in paths]
    rows = []
    bootstrap = Bootstrap(first.predictions, _RESAMPLES, seed=0)
    for path, name, each in zip(paths, names, tested, strict=True):
        difference = Estimate(mean=0, ci=[0, 0])
        if each is not first:
            difference = bootstrap.auc_difference(each.predictions, first.predictions)
        name = str(path) if names.count(name) > 1 else name
        warnings += [f"{name}: {warning}" for warning in each.warnings]
        figures = {n: each.metrics[n].mean for n in ("sensitivity", "specificity", "eer")}
        figures |= _columns("auc", each.metrics["auc"]) | _columns("difference", difference)
        for level in levels:
            if not (within := _within(level, each, first, bootstrap)):
                continue
            figures |= within
            ahead = difference.ci[0] > 0 >= within[f"{level}_difference_low"]
            if ahead or difference.ci[1] < 0 <= within[f"{level}_difference_high"]:
                better, worse = (name, names[0]) if ahead else (names[0], name)
                warnings.append(
                    f"{better} beats {worse} overall, but not within {level}s. It may only have "
                    f"learnt the {level}."
                )
        row = {"run": name, "parameters": each.parameters, "dev_auc": each.dev_auc}
        rows.append(row | figures | {"threshold": each.rule})
    if len({each.rule for each in tested}) > 1:
        warnings.append("Their thresholds follow different rules. Compare AUCs, and not rates.")
    comparison = Comparison(pd.DataFrame(rows), any(t.synthetic for t in tested), warnings)
    if options.out:
        table = comparison.table
        write_atomically(
            options.out, table.csv() if options.out.suffix == ".csv" else table.latex()
        )
    return comparison


def _can_compare_within(level: str, tested: list[_Tested]) -> bool:
    """Return whether the first has several sites or devices, and says which each row's is."""
    first = tested[0].predictions
    if level not in first or first[level].nunique() < 2:
        return False
    return level == "site" or all(level in each.predictions for each in tested)


def _within(level: str, each: _Tested, first: _Tested, bootstrap: Bootstrap) -> dict[str, float]:
    """Return the AUC within sites or devices, and its difference. Empty if none has both labels."""
    ours = each.predictions
    theirs = first.predictions
    cells = ["outer_fold", level]
    if level == "site":  # They are the first's, as the others may have been given none.
        visit = _visit_columns([ours, theirs])
        sites = theirs.groupby(visit)["site"].first()
        ours = ours.drop(columns="site", errors="ignore").join(sites, on=visit)
    if not (within := bootstrap.auc_within(ours, cells)):
        return {}
    difference = Estimate(mean=0, ci=[0, 0])
    if each is not first:
        difference = bootstrap.auc_difference(ours, theirs, cells)
    return {f"within_{level}s": within.mean} | _columns(f"{level}_difference", difference)


def _columns(name: str, estimate: Estimate) -> dict[str, float]:
    return {name: estimate.mean, f"{name}_low": estimate.ci[0], f"{name}_high": estimate.ci[1]}


def _runs(paths: Sequence[Path]) -> list[_Tested]:
    results = list(map(load, paths))
    tested = []
    for result in results:
        _refuse_unpaired(results[0], result)
        winners = result.winners
        record = result.record
        size = winners["parameters"].mean(skipna=False) if "parameters" in winners else None
        rule = result.folder.read_config().parsed_settings.threshold
        warnings = list(dict.fromkeys(filter(None, [record.against_chance, *record.warnings])))
        figures = record.shown_metrics(rule), record.synthetic, warnings, rule
        predictions = result.predictions
        cohort = result.cohort
        if "site" in cohort and record.site:
            commonest = cohort["site"].groupby(visit_ids(cohort)).agg(lambda own: own.mode()[0])
            predictions["site"] = visit_ids(predictions).map(commonest)
        tested.append(_Tested(predictions, *figures, size, record.dev_auc.mean))
    return tested


def _validations(paths: Sequence[Path]) -> list[_Tested]:
    tested = []
    for path in paths:
        table = ScoresFiles(path).read_predictions()
        summary = PredictionSummary.read(ScoresFiles(path).summary)
        figures = summary.metrics, summary.trained_on_synthetic_data, summary.warnings
        tested.append(_Tested(table, *figures, summary.threshold_rule or "eer"))
    return tested


def _paired(paths: Sequence[Path], tested: list[_Tested]) -> tuple[list[_Tested], list[str]]:
    """Return the models on the visits that all of them count, and warnings of any difference."""
    tables = [each.predictions for each in tested]
    names = " and ".join(map(str, paths))
    visit = _visit_columns(tables)
    labels = pd.concat([table.groupby(visit)["label"].max() for table in tables], axis=1)
    shared = labels.dropna()
    if (shared.nunique(axis=1) > 1).any():
        raise InputError(f"{names} give some patients different labels")
    ids = visit_ids(shared.index.to_frame())
    kept = [table[visit_ids(table[visit]).isin(ids)] for table in tables]
    if shared.empty or any(t.groupby("outer_fold")["label"].nunique().min() < 2 for t in kept):
        raise InputError(f"{names} do not share patients of both classes, so cannot be paired")

    warnings = []
    if unpaired := len(labels) - len(shared):
        unit = visit[-1]
        warnings.append(
            f"The differences are of the {len(shared):,} {unit}s that all of them count. They "
            f"leave out {pluralize(unpaired, unit)} whom the other figures include."
        )
    if len({frozenset(exam_ids(table)) for table in kept}) > 1:
        units = " and ".join(f"{unit}s" for unit in dict.fromkeys(map(unit_of, kept)))
        warnings.append(
            f"They do not score the same {units}, as their visits or devices differ. The "
            "differences are paired by patient, and include what that changes."
        )
    pairs = zip(tested, kept, strict=True)
    return [replace(each, predictions=table) for each, table in pairs], warnings


def _name(path: Path) -> str:
    return path.name if path.is_file() else RunFolder(path).last_finished.name


def _visit_columns(tables: Sequence[pd.DataFrame]) -> list[str]:
    """Return the columns that tell visits apart in all of these tables."""
    return ["patient", "visit"] if all("visit" in table for table in tables) else ["patient"]


def _refuse_unpaired(first: Result, other: Result) -> None:
    """Raise `InputError` unless two runs have one task, and put shared patients in one fold."""
    if first.record.task != other.record.task:
        raise InputError(f"One of {first.path} and {other.path} detects coughs, and one classifies")
    patients = [set(result.splits["patient"]) for result in (first, other)]
    shared = patients[0] & patients[1]
    # Only one may have had to name the site that each fold tests.
    columns = first.splits.columns.intersection(other.splits.columns)
    splits = [
        table.loc[table["patient"].isin(shared), columns].reset_index(drop=True)
        for table in (first.splits, other.splits)
    ]
    if not splits[0].equals(splits[1]):
        # A cohort may grow from its splits, but not shrink.
        earlier, later = (other, first) if patients[1] < patients[0] else (first, other)
        raise InputError(
            f"{later.path} has other splits than {earlier.path}, so they cannot be paired. Run it "
            f"again with folds.file={earlier.folder.splits}"
        )
