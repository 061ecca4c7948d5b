"""What `tbsearch adapt` records: on whom a model's thresholds were set, and what that shows.

To adapt a model is to set its threshold again for one clinic. The "local" people are those who were
recorded there, and the "study" is the run that trained the model.
"""

from typing import Literal

from tbsearch.base.records import FileRecord, Record
from tbsearch.errors import pluralize
from tbsearch.protocol.clinic import FEWEST_PEOPLE


class Adaptation(Record):
    """The local people on whom a model's threshold was set. It is part of `model.json`."""

    negatives: int
    positives: int
    unlabelled: int
    """The number of people without a label whose scores were used."""
    rule: str
    """How the threshold was set: a value of the key `threshold`, or `referral:SHARE`.

    The latter calls that share of the local people positive, whatever their labels.
    """
    prevalence: float | None
    """The share of positives at the clinic, if the user gave it."""
    moved_all: bool
    """Whether all thresholds of the main score, and any calibration, were set for the clinic.

    If False, only the threshold of the decision was, from a referral rate.
    """

    @property
    def is_by_referral(self) -> bool:
        return self.rule.startswith("referral")

    @property
    def rests_on_positives(self) -> bool:
        """Whether the scores of local positives were used to set the threshold."""
        # A referral rate reads no labels, and a specificity is a rate among negatives alone.
        return self.positives > 0 and not self.rule.startswith(("referral", "specificity"))

    @property
    def is_unverified(self) -> bool:
        """Whether too few local positives were used to show anything of the sensitivity."""
        return not self.rests_on_positives or self.positives < FEWEST_PEOPLE

    @property
    def people(self) -> str:
        """The local people, in words such as "40 negatives and 3 positives"."""
        counts = {"negative": self.negatives, "positive": self.positives}
        parts = [pluralize(count, name) for name, count in counts.items() if count]
        if self.unlabelled:
            parts.append(f"{self.unlabelled:,} people without a label")
        return " and ".join(parts)

    @property
    def caveat(self) -> str:
        """What anyone who uses the model must know."""
        text = f"The threshold was adapted to one clinic, on {self.people}."
        if not self.is_unverified:
            return f"{text} They cannot also test it, so its rates there are yet to be measured."
        return (
            f"{text} Its sensitivity there is UNVERIFIED: only enough local positives can show "
            "that the model still finds the disease."
        )


class AdaptationSummary(Adaptation, FileRecord):
    """`adaptation.json`. It names no patient, and has no figure of how well the model does."""

    notice: str
    """The statement that a score is not a diagnosis."""
    trained_on_synthetic_data: bool
    folds: list[int]
    """The outer folds whose winners were adapted. Empty if the final model was."""
    threshold: float
    study_threshold: float
    """The threshold that the study's patients give, under the adapted model's calibration."""
    sensitivity: Literal["unverified", "untested"]
    """What is known of the sensitivity at the clinic.

    It is `unverified` under `is_unverified`. Otherwise it is `untested`: enough local positives set
    the threshold, but no others have tested it.
    """
    more_positives_to_set: int
    """How many more local positives are needed before they can decide the threshold."""
    new_positives_to_test: int
    """How many new positives would measure a sensitivity at WHO's target to within 0.1."""
    statements: list[str]
    """What the local data can and cannot show."""
    warnings: list[str]
