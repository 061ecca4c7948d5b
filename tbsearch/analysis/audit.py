"""`tbsearch audit`: repeats a whole search on altered studies."""

import shutil
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import PositiveInt

from tbsearch.analysis import variations
from tbsearch.analysis.finished import open_finished, reload_study
from tbsearch.analysis.variations import Repeat
from tbsearch.errors import InputError, suggest
from tbsearch.files import digest, write_json
from tbsearch.options import parse
from tbsearch.progress import Watcher
from tbsearch.reporting.page import write_report
from tbsearch.results.folder import FORMAT, RunFolder, read_json
from tbsearch.results.result import Result, load
from tbsearch.results.tracking import mirrored
from tbsearch.search.runtime import machines, ray_session
from tbsearch.settings import Section
from tbsearch.workflow.search import Search
from tbsearch.workflow.study import Study

KINDS: dict[str, tuple[Callable[[Study, int], list[Repeat]], int]] = {
    "permutation": (variations.permutation, 99),
    "identity": (variations.identity, 5),
    "splits": (variations.splits, 10),
    "learning-curve": (variations.learning_curve, 3),
}
"""What each audit repeats, and how often unless told."""


class _Options(Section):
    repeats: PositiveInt


def audit(kind: str, path: Path, keys: dict[str, Any], watcher: Watcher) -> dict[str, Any]:
    """The content of `audit.json`. Searches that it already records are not run again."""
    if kind not in KINDS:
        raise InputError(f"Unknown audit {kind}. {suggest(kind, KINDS)}")
    result, configuration = open_finished(path, {k: v for k, v in keys.items() if k != "repeats"})
    folder, settings = result.folder, configuration.settings
    if settings.sfs.start:
        raise InputError("This run starts from another's winners, which an audit cannot repeat")
    if result.summary["task"] == "detection" and kind in ("permutation", "identity"):
        raise InputError(f"The {kind} audit is for patients' labels, and detection has none")

    with folder.owned(), machines(configuration, watcher):
        file = folder.audits / kind / "audit.json"
        record = read_json(file) if file.exists() else _new_record(kind, result)
        count = parse(_Options, {"repeats": keys.get("repeats", record["count"])}).repeats
        if record["repeats"] and count < record["count"]:
            raise InputError(
                f"repeats={count}: this audit has {record['count']}, and can only grow"
            )
        repeats = KINDS[kind][0](reload_study(folder, configuration), count)
        done = {(row["condition"], row["number"]) for row in record["repeats"]}
        record |= {"count": count, "planned": len(repeats)}
        watcher.note(f"{kind} audit: {len(repeats)} whole searches, {len(done)} of them done")
        with mirrored(folder, settings, watcher), ray_session():
            for repeat in (r for r in repeats if (r.condition, r.number) not in done):
                scratch = RunFolder(file.parent / digest(repeat.condition, repeat.number)[:12])
                row = _row(kind, repeat, _search(repeat.make(), scratch) if repeat.make else result)
                record["repeats"].append(row)
                write_json(file, _concluded(record))
                # Only figures are kept: a model from shuffled labels must never be used.
                shutil.rmtree(scratch.path, ignore_errors=True)
                place = f"{len(record['repeats'])}/{len(repeats)}"
                watcher.note(f"{place} {repeat.condition}: AUC {row['auc']:.3f}")
            if settings.report.enabled:
                write_report(folder.path)
    return _concluded(record)


def _new_record(kind: str, result: Result) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "kind": kind,
        "synthetic": result.synthetic,
        "count": KINDS[kind][1],
        "observed": _auc(kind, result),
        "repeats": [],
    }


def _search(study: Study, folder: RunFolder) -> Result:
    settings = study.settings.model_dump()
    settings["mlflow"]["enabled"] = settings["report"]["enabled"] = False
    settings["protocol"]["bootstrap"] = 100  # No interval of a repeat is used.
    configuration = replace(study.configuration, settings=type(study.settings)(**settings))
    if folder.config.exists() and folder.finished:
        return load(folder.path)
    if not folder.config.exists():
        shutil.rmtree(folder.path, ignore_errors=True)
    search = Search(replace(study, configuration=configuration, subgroups={}), folder, Watcher())
    with folder.owned():
        if folder.config.exists():
            search.take_up({})
        else:
            search.begin("repeat")
        return search.finish()


def _row(kind: str, repeat: Repeat, result: Result) -> dict[str, Any]:
    splits = result.splits
    return {
        "condition": repeat.condition,
        "number": repeat.number,
        "valid_as_performance": "INVALID" not in repeat.condition,
        "auc": _auc(kind, result),
        "dev_auc": result.summary["dev_auc"]["mean"],
        "development_patients": (splits["role"] == "dev").sum() / splits["outer_fold"].nunique(),
    }


def _auc(kind: str, result: Result) -> float:
    """With patient overlap only coughs can be scored, so the identity audit counts coughs."""
    return float(
        result.summary["cough_metrics" if kind == "identity" else "metrics"]["auc"]["mean"]
    )


def _concluded(record: dict[str, Any]) -> dict[str, Any]:
    if record["kind"] != "permutation" or len(record["repeats"]) < record["planned"]:
        return {key: value for key, value in record.items() if key != "p_value"}
    as_good = sum(row["auc"] >= record["observed"] - 1e-12 for row in record["repeats"])
    return record | {"p_value": (1 + as_good) / (1 + len(record["repeats"]))}
