"""`tbsearch export`: checks that a run's winners can be exported, and writes the file and card."""

from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

import numpy as np

from tbsearch.apply.inputs import load_winners
from tbsearch.costs.exportable import export_obstacle, holds_training_rows
from tbsearch.data.cache import open_cache
from tbsearch.data.manifest import read_manifest
from tbsearch.errors import InputError, SearchError
from tbsearch.exporting.checking import Session, predicted_scores, segmented_scores
from tbsearch.exporting.classifier import classifier_graph
from tbsearch.exporting.detector import detector_graph
from tbsearch.exporting.graph import Graph
from tbsearch.exporting.members import input_rate
from tbsearch.exporting.model_card import model_card
from tbsearch.exporting.options import ExportOptions
from tbsearch.exporting.people import Person, generated_people, study_people
from tbsearch.exporting.record import Export, FoldChange
from tbsearch.files import refuse_overwriting, write_atomically
from tbsearch.progress import Listener
from tbsearch.results.result import Result, load
from tbsearch.results.saved_model import SavedModel
from tbsearch.stats.metrics import auc
from tbsearch.stats.triage import NOT_A_DIAGNOSIS
from tbsearch.tasks.registry import TASKS
from tbsearch.workflow.run_config import refuse_changed_data

TOLERANCE = 0.001
_PATIENTS_CHECKED = 5
_BY_COMMAND = {
    "predict": (classifier_graph, predicted_scores),
    "segment": (detector_graph, segmented_scores),
}
"""For the command that applies a winner: how to build its graph, and the scores to match."""


def export(path: Path, options: ExportOptions, listener: Listener) -> Export:
    """Write a run's winners as one ONNX file, with a model card beside it."""
    card = options.out.with_suffix(".card.md")
    refuse_overwriting(out=options.out, **{"its model card": card})
    folder, winners = load_winners(path, options.fold)
    run, models = load(folder.path), list(winners.values())
    _refuse_obstacles(run, winners)
    rate, warnings = input_rate(models), _warnings(models)
    people, tested = generated_people(models, rate), []
    try:
        tested, own = _study_sample(run, options, list(winners), models)
    except InputError as error:
        if options.data.manifest:
            raise
        warnings.append(
            "The model was checked on generated audio alone, as the run's own could not be read. "
            "Give data=MANIFEST to check on that too."
        )
        listener.note(str(error).splitlines()[0])
    else:
        people += own

    expected = _BY_COMMAND[TASKS[run.record.task].command][1](models, people)
    content, facts = _serialised(run, winners, "float32")
    session = Session(content, models)
    difference = session.largest_difference(people, expected)
    if not difference <= TOLERANCE:
        raise SearchError(
            f"The exported model's scores differ from the run's own by {difference:.2g}, and "
            f"{TOLERANCE} is allowed. Nothing was written."
        )
    if options.precision == "int8":
        content, facts = _serialised(run, winners, "int8")
        session = Session(content, models)
        difference = session.largest_difference(people, expected)
    exported = Export(
        options.out,
        card,
        list(winners),
        options.precision,
        rate,
        float(facts["threshold"]),
        len(content) / 1e6,
        session.milliseconds(people[0]),
        difference,
        _fold_change(run, list(winners), tested, people[-len(tested) :], session)
        if tested
        else None,
        warnings,
    )
    text = model_card(exported, run, models)
    write_atomically(options.out, content)
    write_atomically(card, text)
    for warning in warnings:
        listener.warn(warning)
    return exported


def _refuse_obstacles(run: Result, winners: dict[int, SavedModel]) -> None:
    obstacles = {
        f"fold {fold}: {obstacle}": None
        for fold, model in winners.items()
        for member in model.members
        if (obstacle := export_obstacle(member.candidate))
    }
    if obstacles:
        raise InputError("\n  ".join([f"{run.path} cannot be exported:", *obstacles]))


def _warnings(models: Sequence[SavedModel]) -> list[str]:
    specs = [member.candidate.model for model in models for member in model.members]
    names = ", ".join(sorted({spec.name for spec in specs if holds_training_rows(spec)}))
    private = (
        f"The file holds features of the training patients' audio, in its {names} models. "
        "Share it only as you would share that data."
    )
    return [private] * bool(names)


def _study_sample(
    run: Result, options: ExportOptions, folds: list[int], models: list[SavedModel]
) -> tuple[list[str], list[Person]]:
    """Return a few of the study's patients or, to measure a fold as int8, all its test patients.

    The ids are returned too in the second case.
    """
    config, task = run.folder.read_config(), TASKS[run.record.task]
    settings = config.parsed_settings
    source, cache = options.data.manifest or Path(config.data.manifest), open_cache(options.cache)
    manifest = read_manifest(source, task.labels_required, task.label_per_patient, settings.data)
    dataset = task.load_dataset(manifest, cache, settings.data)
    refuse_changed_data(run.folder, dataset)
    splits = run.splits
    patients = list(
        splits.loc[(splits["outer_fold"] == folds[0]) & (splits["role"] == "test"), "patient"]
    )
    measured = options.precision == "int8" and len(folds) == 1 and task.label_per_patient
    patients = patients if measured else patients[:_PATIENTS_CHECKED]
    return patients * measured, study_people(dataset, patients, cache, models, input_rate(models))


def _serialised(
    run: Result, winners: dict[int, SavedModel], precision: str
) -> tuple[bytes, dict[str, str]]:
    """Return the file's content, and its metadata."""
    graph, models = Graph(int8=precision == "int8"), list(winners.values())
    try:
        facts = _BY_COMMAND[TASKS[run.record.task].command][0](graph, models)
    except (ValueError, RuntimeError) as error:
        names = ", ".join(sorted({m.params["model.name"] for w in models for m in w.members}))
        raise InputError(f"{run.path} ({names}) cannot be exported: {error}") from None
    facts |= {
        "sample_rate": str(input_rate(models)),
        "folds": ",".join(map(str, winners)),
        "precision": precision,
        "data": "synthetic" if run.synthetic else "real",
        "notice": NOT_A_DIAGNOSIS,
        "tbsearch": metadata.version("tbsearch"),
    }
    return graph.model(facts).SerializeToString(), facts


def _fold_change(
    run: Result, folds: list[int], patients: list[str], people: list[Person], session: Session
) -> FoldChange:
    stored = run.predictions.query(f"outer_fold == {folds[0]}").set_index("patient").loc[patients]
    scores, decisions = np.array([session(person) for person in people]).T
    labels = stored["label"].to_numpy()
    before, after = (float(auc(labels, each)) for each in (stored["score"].to_numpy(), scores))
    return FoldChange(len(patients), before, after, int((decisions != stored["decision"]).sum()))
