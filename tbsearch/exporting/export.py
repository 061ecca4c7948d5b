"""`tbsearch export`: checks that a run's winners can be exported, and writes the file and card."""

from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path

import numpy as np

from tbsearch.apply.classifiers import (
    ready_to_apply,
    rule_of,
    threshold_of,
    too_few_patients_warnings,
)
from tbsearch.apply.inputs import load_winners, note_choice_of_model
from tbsearch.apply.limits import clinical_inputs
from tbsearch.base.files import write_atomically
from tbsearch.base.outputs import refuse_overwriting, written_together
from tbsearch.base.progress import Listener
from tbsearch.config.settings import FINAL, FoldName
from tbsearch.costs.exportable import export_obstacle, holds_training_rows
from tbsearch.data.levels import exam_ids
from tbsearch.errors import InputError, SearchError
from tbsearch.exporting.checking import Session, predicted_scores, segmented_scores, with_signal
from tbsearch.exporting.classifier import classifier_graph
from tbsearch.exporting.detector import detector_graph
from tbsearch.exporting.graph import Graph
from tbsearch.exporting.members import input_rate
from tbsearch.exporting.model_card import model_card
from tbsearch.exporting.options import ExportOptions
from tbsearch.exporting.record import Export, FoldChange
from tbsearch.exporting.sample_inputs import Person, read_test_patients, sample_people
from tbsearch.results.result import Result, load
from tbsearch.results.saved_model import SavedModel, embeddings_read
from tbsearch.stats.bootstrap import auc_of
from tbsearch.stats.triage import NOT_A_DIAGNOSIS
from tbsearch.tasks.registry import TASKS

TOLERANCE = 0.001
"""How far the scores of a float32 file may be from the run's own."""
_GRAPHS: dict[str, Callable[[Graph, list[SavedModel]], dict[str, str]]] = {
    "predict": classifier_graph,
    "segment": detector_graph,
}
"""By the command that applies a winner: what builds its graph, and returns the file's metadata."""
_REFERENCES = {"predict": predicted_scores, "segment": segmented_scores}
"""By the command that applies a winner: the scores that its exported form must match."""


def export(path: Path, options: ExportOptions, listener: Listener) -> Export:
    """Write a run's winners as one ONNX file, with a model card beside it."""
    card = options.out.with_suffix(".card.md")
    # The keys are what an error message calls each file.
    outputs = {"out": options.out, "its model card": card}
    refuse_overwriting(**outputs)
    folder, winners = load_winners(path, options.fold, encoder=options.encoder, site=options.site)
    note_choice_of_model(path, folder, options.site, listener)
    run = load(folder.path)
    folds = [name for name in winners if name != FINAL]
    _refuse_obstacles(run, winners)
    task = TASKS[run.record.task]
    models = list(winners.values())
    if task.label_per_patient:  # This is true of classification, and false of detection.
        models = ready_to_apply(run, winners, options.threshold)
    elif options.threshold:
        raise InputError(f"threshold= is for a classifier, and {path} {task.wording.purpose}")
    warnings = _warnings(models, options.threshold)
    rate = input_rate(models)
    try:
        # The file is checked on real audio: that of the first exported fold's test patients. The
        # final model has no test patients, so fold 0's serve.
        tested = read_test_patients(run, options.data, min(folds, default=0), models)
    except InputError as error:
        # It is an error only if the user has said where the data is.
        if options.data.manifest or options.data.labels or options.data.embeddings:
            raise
        tested = {}
        listener.note(str(error).splitlines()[0])
        warnings.append(
            "The model was checked on generated audio alone, as the run's own could not be read. "
            "Give data=MANIFEST to check on that too."
        )
    people = sample_people(models, list(tested.values()))
    if task.label_per_patient:
        # The graph leaves out clips without a signal, so the expected scores must do so too.
        people = [with_signal(models, person) for person in people]
        people = [person for person in people if person.clips]
    expected = _REFERENCES[task.command](models, people)

    # The float32 form is always checked, because only that must match the run's scores closely.
    # The precision that was asked for comes last, and its content is written.
    precisions = ["float32"]
    if options.precision != "float32":
        precisions.append(options.precision)
    for precision in precisions:
        content, facts = _serialised(run, models, list(winners), precision)
        session = Session(content, models)
        difference = session.largest_difference(people, expected)
        # Scores lie between 0 and 1, so int8 fails only by NaN. Its difference is just reported.
        allowed = TOLERANCE if precision == "float32" else 1
        if np.isnan(difference) or difference > allowed:
            raise SearchError(
                f"The exported model's scores differ from the run's own by {difference:.2g}, and "
                f"{allowed} is allowed. Nothing was written."
            )
    # The effect of int8 on the test figures can be measured only for a single fold's classifier.
    # An adapted one is excluded, since the run's stored scores are from before it was adapted.
    change = None
    has_test_scores = len(folds) == 1 and task.label_per_patient and not folder.adapted
    if options.precision == "int8" and has_test_scores and tested:
        change = _fold_change(run, folds[0], tested, session, threshold_of(models))
    exported = Export(
        path=options.out,
        card=card,
        folds=folds,
        precision=options.precision,
        sample_rate=rate,
        threshold=float(facts["threshold"]),
        threshold_rule=rule_of(models, run, options.threshold),
        megabytes=len(content) / 1e6,
        milliseconds=session.milliseconds(people[0]),  # The first has one clip of half a second.
        largest_difference=max(difference, change.largest_change if change else 0),
        test=change,
        warnings=warnings,
    )
    text = model_card(exported, run, models)
    with written_together(options.out, card) as drafts:
        write_atomically(drafts[options.out], content)
        write_atomically(drafts[card], text)
    for warning in warnings:
        listener.warn(warning)
    return exported


def _refuse_obstacles(run: Result, winners: dict[FoldName, SavedModel]) -> None:
    """Raise `InputError` with every reason why these winners cannot be exported."""
    obstacles = []
    for fold, model in winners.items():
        for member in model.members:
            if obstacle := export_obstacle(member.candidate):
                obstacles.append(f"fold {fold}: {obstacle}")
    # A clinical column may identify people if it has more than 10 categories, and more than one for
    # every three patients. Only runs of formats 1 and 2 could have such a column.
    most_categories = max(run.cohort["patient"].nunique() / 3, 10)
    for name, categories in clinical_inputs(list(winners.values())).items():
        if categories and len(categories) > most_categories:
            cause = "would be published with weights that tell people's labels. Search without it"
            obstacles.append(f"the {len(categories):,} values of the column {name} {cause}")
    if obstacles:
        without_repeats = dict.fromkeys(obstacles)
        raise InputError("\n  ".join([f"{run.path} cannot be exported:", *without_repeats]))


def _warnings(models: Sequence[SavedModel], rule: str | None) -> list[str]:
    """Return what the user should know before handing on the file. `rule` is `threshold=`."""
    specs = [member.candidate.model for model in models for member in model.members]
    warnings = []
    if adaptation := models[0].adaptation:
        warnings.append(adaptation.caveat)
    holding_rows = {spec.name for spec in specs if holds_training_rows(spec)}
    if holding_rows:
        names = ", ".join(sorted(holding_rows))
        warnings.append(
            f"The file holds features of the training patients' audio, in its {names} models. "
            "Share it only as you would share that data."
        )
    if names := " and ".join(embeddings_read(models)):
        warnings.append(
            f"The file cannot compute the embeddings {names}. It takes them as an input beside the "
            "audio, and does not check their range. Its size and time leave their encoder out."
        )
    if rule:
        warnings += too_few_patients_warnings(rule, models)
    return warnings


def _serialised(
    run: Result, models: list[SavedModel], folds: list[FoldName], precision: str
) -> tuple[bytes, dict[str, str]]:
    """Return the file's content, and its metadata."""
    graph = Graph(int8=precision == "int8")
    try:
        build_graph = _GRAPHS[TASKS[run.record.task].command]
        facts = build_graph(graph, models)
    except (ValueError, RuntimeError) as error:  # Our builders and torch's exporter raise these.
        members = [member for model in models for member in model.members]
        names = ", ".join(sorted({member.params["model.name"] for member in members}))
        raise InputError(f"{run.path} ({names}) cannot be exported: {error}") from None
    facts |= {
        "sample_rate": str(input_rate(models)),
        "folds": ",".join(map(str, folds)),
        "precision": precision,
        "data": "synthetic" if run.synthetic else "real",
        "notice": NOT_A_DIAGNOSIS,
        "tbsearch": metadata.version("tbsearch"),
    }
    if adaptation := models[0].adaptation:
        facts["adapted"] = adaptation.caveat
    return graph.model(facts).SerializeToString(), facts


def _fold_change(
    run: Result, fold: int, tested: dict[str, Person], session: Session, threshold: float
) -> FoldChange:
    """Compare the file's scores of a fold's test patients with those that the run stored.

    `tested` has their exams by id. `threshold` is applied to the stored scores, to give the
    decisions with which the file's are compared.
    """
    stored = run.predictions.query(f"outer_fold == {fold}")
    stored = stored.set_axis(exam_ids(stored).to_numpy()).loc[list(tested)]
    scores, decisions = np.array([session(person) for person in tested.values()]).T
    stored_scores = stored["score"].to_numpy()
    # Where the file finds nothing to score, the stored score is used so that the AUC is defined.
    # The file's decision there is -1, which counts as changed.
    scores = np.where(np.isnan(scores), stored_scores, scores)
    return FoldChange(
        patients=stored["patient"].nunique(),
        auc=auc_of(stored),
        exported_auc=auc_of(stored.assign(score=scores)),
        changed_decisions=int((decisions != (stored_scores >= threshold)).sum()),
        largest_change=float(np.abs(scores - stored_scores).max()),
    )
