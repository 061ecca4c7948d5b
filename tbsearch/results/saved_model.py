"""A fold's winner on disk: `model.json` and `weights.safetensors`. No pickle is involved."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tbsearch import workers
from tbsearch.files import write_json
from tbsearch.protocol.candidate import Candidate, Params
from tbsearch.protocol.detection import EventRule
from tbsearch.protocol.fusion import AUDIO, TableModel
from tbsearch.protocol.metrics import by_patient
from tbsearch.protocol.thresholds import Calibration
from tbsearch.results.folder import FORMAT, read_json
from tbsearch.results.weights import read_state, write_state
from trainables.examples import Array, Clips, State, prefixed, section
from trainables.learner import score_with
from trainables.sklearn_state import dump_object, load_object


@dataclass(frozen=True)
class SavedModel:
    params: Params
    """With every default filled in, so that later defaults cannot change the model."""
    members: list[State]
    """The inner models, or one refitted model."""
    aggregate: str
    thresholds: dict[str, float]
    """For `audio`, `cough` or `frame` scores, `clinical` and `fused` ones, and the `target`."""
    tables: dict[str, TableModel] = field(default_factory=dict)
    synthetic: bool = False
    calibration: Calibration | None = None
    """Of the headline score."""
    event_rule: EventRule | None = None

    @property
    def candidate(self) -> Candidate:
        return Candidate.from_params(self.params)

    @property
    def headline(self) -> str:
        return "frame" if self.event_rule else "fused" if self.tables else "audio"

    @property
    def clinical_columns(self) -> list[str]:
        table = self.tables.get("clinical")
        return [*table.numeric, *table.categorical] if table else []

    def member_scores(self, clips: Clips) -> Array:
        """Members x clips or, for a detector, members x the frames of all clips."""
        calls = [(self.candidate.model, state, clips) for state in self.members]
        return np.array(workers.on_devices(score_with, calls))

    def score(
        self, clips: Clips, patients: Array, clinical: pd.DataFrame
    ) -> tuple[Array, pd.DataFrame]:
        """Each clip's score, and each patient's `audio` score and, with fusion, the other two."""
        coughs = self.member_scores(clips)
        names, numbers = np.unique(patients, return_inverse=True)
        audio = by_patient(coughs, numbers, self.aggregate).mean(axis=0)
        scores = pd.DataFrame({"audio": audio}, pd.Index(names, name="patient"))
        for name, model in self.tables.items():
            scores[name] = model.predict(clinical.loc[names].assign(**{AUDIO: audio}))
        if self.calibration:
            scores[self.headline] = self.calibration(scores[self.headline].to_numpy())
        return coughs.mean(axis=0), scores

    def save(self, folder: Path) -> None:
        state = {
            f"table.{name}": dump_object(model.pipeline) for name, model in self.tables.items()
        }
        for index, member in enumerate(self.members):
            state |= prefixed(f"member{index}", member)
        write_state(folder / "weights.safetensors", state)
        columns = {name: [model.numeric, model.categorical] for name, model in self.tables.items()}
        described = {**vars(self), "members": len(self.members), "tables": columns}
        for name in ("calibration", "event_rule"):
            described[name] = described[name] and asdict(described[name])
        write_json(folder / "model.json", {"format": FORMAT, **described})

    @staticmethod
    def load(folder: Path) -> "SavedModel":
        fields: dict[str, Any] = read_json(folder / "model.json")
        state = read_state(folder / "weights.safetensors")
        del fields["format"]
        fields["members"] = [section(f"member{index}", state) for index in range(fields["members"])]
        fields["tables"] = {
            name: TableModel(numeric, categorical, load_object(state[f"table.{name}"]))
            for name, (numeric, categorical) in fields["tables"].items()
        }
        for name, kind in (("calibration", Calibration), ("event_rule", EventRule)):
            fields[name] = fields[name] and kind(**fields[name])
        return SavedModel(**fields)
