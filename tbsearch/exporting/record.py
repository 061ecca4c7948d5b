"""What an export reports of the file that it wrote."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class FoldChange:
    """How the exported model and the run's own winner compare on a fold's test patients."""

    patients: int
    auc: float
    """The AUC of the scores that the run stored."""
    exported_auc: float
    changed_decisions: int
    """The number of exams that the file decides otherwise than the run's winner."""
    largest_change: float
    """The largest difference between an exam's two scores."""


@dataclass(frozen=True)
class Export:
    """An exported model, and what was measured of it."""

    path: Path
    card: Path
    """The model card."""
    folds: list[int]
    """The outer folds whose winners the file holds. Empty for the final model."""
    precision: str
    """How the weights are stored: `float32` or `int8`."""
    sample_rate: int
    """The rate that the file's input must have."""
    threshold: float
    threshold_rule: str
    """The rule by which the threshold was set, such as `sensitivity:0.9`."""
    megabytes: float
    milliseconds: float
    """The time to score one cough of half a second, on one core of this machine."""
    largest_difference: float
    """How far its scores were from those of `predict`, on the audio that it was checked with."""
    test: FoldChange | None
    """The effect on a fold's test patients. Measured for int8, given `fold` and the run's data."""
    warnings: list[str]

    @property
    def summary(self) -> list[str]:
        """The measurements, as sentences."""
        sentences = [
            f"The file has {self.megabytes:.2f} MB ({self.precision}). Half a second of audio took "
            f"{self.milliseconds:.0f} ms on one core.",
            f"Its scores differed from the run's own by at most {self.largest_difference:.1e}.",
        ]
        if test := self.test:
            sentences.append(
                f"On the {test.patients} test patients of fold {self.folds[0]}, the AUC went from "
                f"{test.auc:.3f} to {test.exported_auc:.3f}. Decisions that changed: "
                f"{test.changed_decisions}."
            )
        return sentences
