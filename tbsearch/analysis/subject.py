"""What an explanation works on, and what it gives."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tbsearch.errors import InputError
from tbsearch.features.columns import describe_columns
from tbsearch.features.config import FeatureConfig, Perturbation
from tbsearch.results.result import Result
from tbsearch.results.saved_model import SavedModel
from tbsearch.workflow.study import Study
from trainables.examples import Array
from trainables.learner import load_learner


@dataclass(frozen=True)
class Explanation:
    title: str
    caption: str
    figure: Figure
    table: pd.DataFrame
    """The numbers behind the figure."""
    files: dict[str, bytes] = field(default_factory=dict)


@dataclass(frozen=True)
class Subject:
    """One fold's winner. Its audio is read only if an explanation needs it."""

    result: Result
    fold: int
    model: SavedModel
    open_study: Callable[[], Study]

    @property
    def features(self) -> FeatureConfig:
        return self.model.candidate.features

    @cached_property
    def study(self) -> Study:
        return self.open_study()

    @cached_property
    def learners(self) -> list[Any]:
        return [load_learner(self.model.candidate.model, state) for state in self.model.members]

    @cached_property
    def tested(self) -> pd.DataFrame:
        """The fold's test rows, each with its `position` in the dataset and its `clip`."""
        dataset = self.study.dataset
        positions = dataset.positions(self.study.splits[self.fold].test)
        clips = self.study.extractor.features((self.features, Perturbation()))
        rows = dataset.rows.iloc[positions][["patient", "label"]].assign(position=positions)
        return rows.assign(clip=pd.Series([clips[p] for p in positions], rows.index, dtype=object))

    def require(self, holds: bool, need: str) -> None:
        if not holds:
            name = self.model.candidate.model.name
            raise InputError(f"This needs {need}, but the winner of fold {self.fold} is {name}")


def show_frames(axes: Any, frames: Array, config: FeatureConfig, **options: Any) -> Any:
    """Frames x columns as an image, with frequencies where the columns have them."""
    width = frames.shape[1]
    extent = 0, len(frames) * config.step, -0.5, width - 0.5
    image = axes.imshow(frames.T, origin="lower", aspect="auto", extent=extent, **options)
    columns = describe_columns(config, np.linspace(0, width - 1, 5).round().astype(int).tolist())
    if all("hz" in column for column in columns):
        axes.set_yticks([c["column"] for c in columns], [f"{c['hz'] / 1000:.1f}" for c in columns])
    axes.set(xlabel="Seconds", ylabel="kHz" if all("hz" in c for c in columns) else "Feature")
    return image
