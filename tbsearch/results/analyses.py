"""`audit.json` and `explanation.json`: what was added to a finished run."""

from tbsearch.base.records import FileRecord, Record


class AuditSearch(Record):
    """One whole search on altered data."""

    condition: str
    number: int
    valid_as_performance: bool
    auc: float
    dev_auc: float
    development_patients: float
    """The number of development patients, averaged over outer folds."""


class Audit(FileRecord):
    """`audit.json`: an audit's plan, and the searches that it has finished."""

    kind: str
    synthetic: bool
    count: int
    """The number of repeats that were asked for."""
    observed: float
    """The AUC of the run itself."""
    repeats: list[AuditSearch]
    planned: int
    """The number of searches that those repeats take."""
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
