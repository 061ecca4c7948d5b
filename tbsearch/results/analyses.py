"""`audit.json` and `explanation.json`: what was added to a finished run."""

from tbsearch.base.records import FileRecord, Record


class AuditSearch(Record):
    """One whole search on altered data."""

    condition: str
    """How the data was altered, in the words that the report shows, such as "Shuffled labels"."""
    number: int
    """Which repeat of that condition this is, counted from 0."""
    valid_as_performance: bool
    """False if patients were on both sides of a split, which inflates the AUC."""
    auc: float
    """The test AUC. In an identity audit, it is per cough and not per patient."""
    dev_auc: float
    development_patients: float
    """The number of development patients, averaged over outer folds."""


class Audit(FileRecord):
    """`audit.json`: an audit's plan, and the searches that it has finished."""

    kind: str
    """`permutation`, `identity`, `splits` or `learning-curve`."""
    synthetic: bool
    """Whether the run was on the synthetic cohort."""
    count: int
    """The number of repeats that were asked for. A repeat has one search for each condition."""
    observed: float
    """The test AUC of the audited run, with which the searches' AUCs are compared."""
    repeats: list[AuditSearch]
    """The searches that have finished."""
    planned: int
    """The number of searches that `count` repeats take."""
    p_value: float | None = None
    """The p-value of a permutation audit, once it is finished."""

    @property
    def finished(self) -> bool:
        return len(self.repeats) >= self.planned


class ExplanationRecord(FileRecord):
    """`explanation.json`: the words that go with an explanation's figure."""

    title: str
    caption: str
    synthetic: bool
