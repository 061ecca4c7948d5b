"""The input and the output of an explanation."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tbsearch.errors import InputError
from tbsearch.features.columns import describe_columns
from tbsearch.features.config import FeatureConfig
from tbsearch.protocol.development import is_of_sound
from tbsearch.results.result import Result
from tbsearch.results.saved_model import SavedModel
from tbsearch.tasks.interface import Task
from tbsearch.tasks.registry import task_of_model
from tbsearch.workflow.inputs import RunInputs
from trainables.examples import Array
from trainables.learners.factory import load_learner


class UnsuitedModelError(InputError):
    """An explanation does not apply to this kind of model."""


@dataclass(frozen=True)
class Explanation:
    """A figure with its title, caption and numbers, and any further files."""

    title: str
    caption: str
    figure: Figure
    table: pd.DataFrame
    """The numbers behind the figure."""
    files: dict[str, bytes] = field(default_factory=dict)
    """The content of any further files for the explanation's folder, by file name."""


@dataclass(frozen=True)
class ExplainedWinner:
    """One fold's winner. Its audio is read only if an explanation needs it."""

    result: Result
    fold: int
    model: SavedModel
    """The winner, reduced to the one member of its ensemble that is explained."""
    open_inputs: Callable[[], RunInputs]
    """Loads the run's dataset and splits again."""

    @property
    def features(self) -> FeatureConfig:
        return self.model.candidate.features

    @property
    def task(self) -> Task:
        return task_of_model(self.model)

    @cached_property
    def inputs(self) -> RunInputs:
        return self.open_inputs()

    @cached_property
    def learners(self) -> list[Any]:
        """The member's trained models: one for each inner fold, or a single refitted one."""
        return [
            load_learner(self.model.candidate.model, state)
            for state in self.model.members[0].states
        ]

    @cached_property
    def tested(self) -> pd.DataFrame:
        """The fold's test clips of the kind of sound that the member reads, by row of the manifest.

        The columns are `patient`, `label`, the clip's `position` in the dataset, and `clip`, which
        holds its features as an array of frames x columns.
        """
        dataset = self.inputs.dataset
        positions = self.inputs.splits[self.fold].test_positions(dataset)
        is_scored = is_of_sound(dataset.sounds, self.model.members[0].sound, len(dataset.clips))
        positions = positions[is_scored[positions]]
        clips = self.inputs.extractor.originals(self.features, positions)
        rows = dataset.rows.iloc[positions][["patient", "label"]].assign(position=positions)
        return rows.assign(clip=pd.Series(clips, index=rows.index, dtype=object))

    def require(self, holds: bool, need: str) -> None:
        """Raise `UnsuitedModelError` unless `holds`. `need` says what the explanation needs."""
        if not holds:
            name = self.model.candidate.model.name
            raise UnsuitedModelError(
                f"This needs {need}, but the winner of fold {self.fold} is {name}"
            )


def show_frames(axes: Any, frames: Array, config: FeatureConfig, **options: Any) -> Any:
    """Draw frames x columns as an image, labelled in kHz if the columns have frequencies.

    `options` go to Matplotlib's `imshow`, whose image is returned.
    """
    width = frames.shape[1]
    # Time runs across, in seconds. The margins of 0.5 centre each feature column on its number.
    extent = 0, len(frames) * config.step, -0.5, width - 0.5
    image = axes.imshow(frames.T, origin="lower", aspect="auto", extent=extent, **options)
    tick_positions = np.linspace(0, width - 1, num=5).round().astype(int).tolist()
    columns = describe_columns(config, tick_positions)
    ticks = {
        column.column: f"{column.hz / 1000:.1f}" for column in columns if column.hz is not None
    }
    in_hertz = all(column.hz is not None for column in columns)
    if in_hertz:
        axes.set_yticks(list(ticks), list(ticks.values()))
    axes.set(xlabel="Seconds", ylabel="kHz" if in_hertz else "Feature")
    return image
