"""`tbsearch compare`: models that were tested on the same patients (Frost Table 7.10)."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from tbsearch.base.files import refuse_overwriting, write_atomically
from tbsearch.config.settings import Section
from tbsearch.errors import InputError, pluralize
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


class CompareOptions(Section):
    out: Path | None = None


@dataclass(frozen=True)
class Comparison:
    """The test figures of several runs on the same splits, or of models on one cohort."""

    figures: pd.DataFrame
    """A row per run. `difference` is its AUC less the first run's, on the same resamples.

    With several sites, `within_sites` and `site_difference` compare only patients of one site.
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
        if "within_sites" in figures:
            columns["AUC within sites"] = figures["within_sites"].map(figure)
            columns["Against the first, within sites"] = self._with_interval(
                "site_difference", "+"
            )[1:]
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
    tested, warnings = _validations(paths) if files else (_runs(paths), [])

    first, names, rows = tested[0], [path.resolve().name for path in paths], []
    bootstrap = Bootstrap(first.predictions, _RESAMPLES, seed=0)
    for path, name, each in zip(paths, names, tested, strict=True):
        difference = Estimate(mean=0, ci=[0, 0])
        if each is not first:
            difference = bootstrap.auc_difference(each.predictions, first.predictions)
        name = str(path) if names.count(name) > 1 else name
        warnings += [f"{name}: {warning}" for warning in each.warnings]
        figures = {n: each.metrics[n].mean for n in ("sensitivity", "specificity", "eer")}
        figures |= _columns("auc", each.metrics["auc"]) | _columns("difference", difference)
        if within := _within_sites(each, first, bootstrap):
            figures |= within
            ahead = difference.ci[0] > 0 >= within["site_difference_low"]
            if ahead or difference.ci[1] < 0 <= within["site_difference_high"]:
                better, worse = (name, names[0]) if ahead else (names[0], name)
                warnings.append(
                    f"{better} beats {worse} overall, but not within sites. It may only have "
                    "learnt the site."
                )
        rows.append(
            {"run": name, "parameters": each.parameters, "dev_auc": each.dev_auc, **figures}
        )
    comparison = Comparison(pd.DataFrame(rows), any(t.synthetic for t in tested), warnings)
    if options.out:
        table = comparison.table
        write_atomically(
            options.out, table.csv() if options.out.suffix == ".csv" else table.latex()
        )
    return comparison


def _within_sites(each: _Tested, first: _Tested, bootstrap: Bootstrap) -> dict[str, float]:
    """Return the AUC within the first's sites, and its difference. Empty without two sites."""
    theirs, cells = first.predictions, ["outer_fold", "site"]
    if "site" not in theirs or theirs["site"].nunique() < 2:
        return {}
    sites = theirs.groupby("patient")["site"].first()
    ours = each.predictions.assign(site=each.predictions["patient"].map(sites))
    if not (within := bootstrap.auc_within(ours, cells)):
        return {}
    difference = Estimate(mean=0, ci=[0, 0])
    if each is not first:
        difference = bootstrap.auc_difference(ours, theirs, cells)
    return {"within_sites": within.mean} | _columns("site_difference", difference)


def _columns(name: str, estimate: Estimate) -> dict[str, float]:
    return {name: estimate.mean, f"{name}_low": estimate.ci[0], f"{name}_high": estimate.ci[1]}


def _runs(paths: Sequence[Path]) -> list[_Tested]:
    results, tested = list(map(load, paths)), []
    for result in results:
        _refuse_unpaired(results[0], result)
        winners, record = result.winners, result.record
        size = winners["parameters"].mean(skipna=False) if "parameters" in winners else None
        figures = record.metrics, record.synthetic, record.warnings, size, record.dev_auc.mean
        predictions, cohort = result.predictions, result.cohort
        if "site" in cohort and record.site:
            commonest = cohort.groupby("patient")["site"].agg(lambda own: own.mode()[0])
            predictions["site"] = predictions["patient"].map(commonest)
        tested.append(_Tested(predictions, *figures))
    return tested


def _validations(paths: Sequence[Path]) -> tuple[list[_Tested], list[str]]:
    """Return external validations on the patients that all of them count, and any warning."""
    tables = [ScoresFiles(path).read_predictions() for path in paths]
    labels = pd.concat([table.set_index("patient")["label"] for table in tables], axis=1)
    shared, names = labels.dropna(), " and ".join(map(str, paths))
    if (shared.nunique(axis=1) > 1).any():
        raise InputError(f"{names} give some patients different labels")
    if shared.iloc[:, 0].nunique() < 2:
        raise InputError(f"{names} do not share patients of both classes, so cannot be paired")
    tested, warnings = [], []
    for path, table in zip(paths, tables, strict=True):
        summary = PredictionSummary.read(ScoresFiles(path).summary)
        figures = summary.metrics, summary.trained_on_synthetic_data, summary.warnings
        tested.append(_Tested(table[table["patient"].isin(shared.index)], *figures))
    if unpaired := len(labels) - len(shared):
        warnings.append(
            f"The differences are of the {len(shared):,} patients that all files count. They "
            f"leave out {pluralize(unpaired, 'patient')} whom the other figures include."
        )
    return tested, warnings


def _refuse_unpaired(first: Result, other: Result) -> None:
    """Raise `InputError` unless two runs have the same task, splits and labels."""
    if first.record.task != other.record.task:
        raise InputError(f"One of {first.path} and {other.path} detects coughs, and one classifies")
    if not first.splits.equals(other.splits):
        raise InputError(
            f"{other.path} has other splits than {first.path}, so they cannot be paired. Run it "
            f"again with folds.file={first.folder.splits}"
        )
    labels = [result.cohort.groupby("patient")["label"].max() for result in (first, other)]
    if not labels[0].equals(labels[1]):
        raise InputError(f"{other.path} and {first.path} give some patients different labels")
