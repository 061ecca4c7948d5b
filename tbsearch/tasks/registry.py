"""Where the task is chosen: by `train.task`, by a saved model, or by a manifest's columns."""

from typing import Literal

from tbsearch.config.settings import DataSettings
from tbsearch.data.marks.events import has_marks
from tbsearch.data.tables.manifest import Cells
from tbsearch.results.saved_model import SavedModel
from tbsearch.tasks.classification.task import Classification
from tbsearch.tasks.detection.task import Detection
from tbsearch.tasks.interface import Task
from trainables.recipe import Recipe

TaskName = Literal["classification", "detection"]
TASKS: dict[str, Task] = {task.name: task for task in (Classification(), Detection())}
DEFAULT_TASK = Recipe().task
"""The name of the task of a space that does not set `train.task`."""


def task_of_model(model: SavedModel) -> Task:
    return TASKS[model.candidate.model.recipe.task]


def task_of_cells(cells: Cells, options: DataSettings) -> Task:
    """Return the task that a manifest seems to be for, when `tbsearch check` is not told.

    It is detection if the column `events` names files that mark coughs. But in detection, label 0
    means that a recording has no cough. So a recording with label 0 and a marked cough shows that
    the labels are diagnoses, and the task is then classification.
    """
    if "events" not in cells.table or not any(cells.table["events"]):
        return TASKS["classification"]
    # With `labelled=None`, labels are read where they are given.
    rows = cells.manifest(labelled=None, label_per_patient=False, options=options).rows
    files_of_negatives = set(rows["events"][rows["label"] == 0])
    if any(has_marks(file) for file in files_of_negatives):
        return TASKS["classification"]
    return TASKS["detection"]
