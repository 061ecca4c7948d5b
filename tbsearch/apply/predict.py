"""`tbsearch predict`: scores new patients from a run folder alone."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import NonNegativeInt

from tbsearch.apply.inputs import load_winners, read_audio_or_manifest
from tbsearch.apply.scoring import score_patients, threshold_of
from tbsearch.data.copies import find_copies, find_near_copies
from tbsearch.data.dataset import Dataset
from tbsearch.data.ids import number_key, patient_key
from tbsearch.data.near_copies import found_among
from tbsearch.errors import pluralize
from tbsearch.files import refuse_overwriting, write_atomically
from tbsearch.records import FileRecord
from tbsearch.results.cohort import read_fingerprints
from tbsearch.results.result import Result, load
from tbsearch.results.saved_model import SavedModel
from tbsearch.settings import DataSettings, Section, Settings
from tbsearch.stats.bootstrap import Bootstrap, Estimate, Metrics
from tbsearch.stats.conformal import ConformalResult, conformal_result
from tbsearch.stats.triage import NOT_A_DIAGNOSIS, TriageVerdict, triage_statistic, who_verdict


class PredictOptions(Section):
    model: Path
    data: DataSettings = DataSettings()
    out: Path | None = None
    fold: NonNegativeInt | None = None
    same_ids: bool = True
    encoder: Path | None = None


class PredictionSummary(FileRecord):
    """`NAME.summary.json`, beside the scores. The last four fields need labels."""

    notice: str
    trained_on_synthetic_data: bool
    folds: list[int]
    threshold: float
    seen_in_training: list[str]
    skipped: list[dict[str, Any]]
    warnings: list[str]
    patients: int | None = None
    metrics: Metrics | None = None
    who: TriageVerdict | None = None
    conformal: ConformalResult | None = None


@dataclass(frozen=True)
class Prediction:
    """New patients' scores and decisions, with a summary."""

    table: pd.DataFrame
    """One row per patient: `patient, score, decision`."""
    summary: dict[str, Any]
    """The threshold, warnings and, if there were labels, `metrics`."""

    @property
    def record(self) -> PredictionSummary:
        """`summary` as a typed record, for use inside the package."""
        return PredictionSummary(**{k: v for k, v in self.summary.items() if k != "format"})


def predict(options: PredictOptions) -> Prediction:
    """Score new patients, and measure the result if they have labels."""
    beside = options.out and options.out.with_suffix(".summary.json")
    refuse_overwriting(**{"out": options.out, "its summary": beside})
    folder, winners = load_winners(options.model, options.fold, "predict", options.encoder)
    run, models = load(folder.path), list(winners.values())
    settings = folder.read_config().parsed_settings
    manifest = read_audio_or_manifest(options.data, None, settings.data)
    dataset, table = score_patients(models, manifest, options.data)

    seen = _seen_in_training(run, list(winners), dataset, options)
    warnings, validation = _warnings(run, dataset, seen), {}
    labels = table["patient"].map(dataset.patients["label"])
    unseen = table.assign(label=labels, outer_fold=0)[(labels >= 0) & ~table["patient"].isin(seen)]
    if unseen["label"].nunique() == 2:
        validation = _validation(unseen, models, settings)
    elif (labels >= 0).any():
        warnings.append("There are no metrics: they need new patients of both classes.")
    summary = PredictionSummary(
        notice=NOT_A_DIAGNOSIS,
        trained_on_synthetic_data=run.synthetic,
        folds=list(winners),
        threshold=threshold_of(models),
        seen_in_training=seen,
        skipped=dataset.skipped.to_dict("records"),
        warnings=warnings,
        **validation,
    )
    if options.out and beside:
        write_atomically(options.out, table.to_csv(index=False))
        summary.write(beside)
    return Prediction(table, summary.to_dict())


def _seen_in_training(
    run: Result, folds: list[int], dataset: Dataset, options: PredictOptions
) -> list[str]:
    """Return the patients who share an id or audio with these folds' development patients."""
    splits, cohort = run.splits, run.cohort
    trained = splits.loc[splits["outer_fold"].isin(folds) & (splits["role"] == "dev"), "patient"]
    heard = cohort[cohort["patient"].isin(trained)]
    stored = read_fingerprints(run.folder) if options.data.near_copies == "find" else []
    known = [stored[position] for position in heard.index] if stored else []
    copies = found_among([clip.acoustic_fingerprint for clip in dataset.clips], known)
    key = patient_key if options.data.ids == "literal" else number_key
    keys, sounds = set(map(key, trained)), {*heard["sound"], *heard["recording"]}
    return sorted(
        {
            patient
            for n, (patient, clip) in enumerate(
                zip(dataset.rows["patient"], dataset.clips, strict=True)
            )
            if (options.same_ids and key(patient) in keys)
            or n in copies
            or (not clip.silent and {clip.sound, clip.whole_sound} & sounds)
        }
    )


def _warnings(run: Result, dataset: Dataset, seen: list[str]) -> list[str]:
    silent = sum(clip.silent for clip in dataset.clips)
    lowest = run.cohort["sample_rate"].min()
    narrow = sum(clip.sample_rate < lowest for clip in dataset.clips)
    clips = dict(zip(dataset.rows.index, dataset.clips, strict=True))
    copied = {
        fault.row for find in (find_copies, find_near_copies) for fault in find(clips, dataset.rows)
    }
    conditions = {
        "The model was trained on SYNTHETIC data.": run.synthetic,
        f"{len(seen):,} of {len(dataset.patients):,} patients were seen in training, by id or by "
        f"audio ({', '.join(seen[:3])}{', ...' * (len(seen) > 3)}). Their scores flatter the "
        "model, and no metric counts them. If the ids only happen to match, add "
        "same_ids=false.": seen,
        f"Another patient's audio is repeated in {pluralize(len(copied), 'row')}.": copied,
        f"Silence has no meaningful score, and fills {pluralize(silent, 'clip')}.": silent,
        f"The sample rate is lower than any in training, in {pluralize(narrow, 'clip')}.": narrow,
    }
    return dataset.warnings + [text for text, holds in conditions.items() if holds]


def _validation(
    scored: pd.DataFrame, models: list[SavedModel], settings: Settings
) -> dict[str, Any]:
    thresholds = [threshold_of(models)], [threshold_of(models, "target")]
    bootstrap = Bootstrap(scored, settings.protocol.bootstrap, settings.seed)
    metrics, _ = bootstrap.summarise(scored, triage_statistic(*thresholds, settings.who))
    return {
        "patients": len(scored),
        "metrics": {name: Estimate(mean=m.mean, ci=m.ci) for name, m in metrics.items()},
        "who": who_verdict(scored, settings.who),
        "conformal": settings.conformal and conformal_result(scored, settings.conformal, bootstrap),
    }
