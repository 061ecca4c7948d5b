"""`winners.json`: each outer fold's winner, fixed before any test patient is scored."""

from typing import ClassVar

from tbsearch.base.records import FileRecord, Record
from tbsearch.config.settings import FINAL, FoldName
from tbsearch.features.columns import Column
from tbsearch.protocol.candidate import Params
from tbsearch.stats.events import EventRule


class WinnerMember(Record):
    """One trial of a winner, and its share of the winner's score."""

    trial: int
    params: Params
    weight: float


class Winner(Record):
    """The trial that won an outer fold, with its development results and thresholds."""

    outer_fold: int
    trial: int
    params: Params
    epoch: int
    """The epoch whose weights are kept."""
    dev_auc: float
    """The mean of `inner_aucs`, which are the AUCs on the held-out inner folds."""
    inner_aucs: list[float]
    expected_auc: float | None = None
    """The cross-fitted development AUC, which the selection has not flattered."""
    threshold: float
    """The threshold of the run's main score, which is the fused one if there is clinical fusion."""
    thresholds: dict[str, float]
    """The threshold for each kind of score; see `SavedModel.thresholds`."""
    parameters: int | None = None
    """The number of parameters in one inner model of each member, summed, if all can tell."""
    megabytes: float | None = None
    mflops: float | None = None
    """`megabytes` and `mflops` are the whole winner's costs, as the `budget` keys count them.

    They are None if it cannot be exported.
    """
    lr: float | None = None
    """The learning rate with which the heaviest member was trained, if it has one."""
    event_rule: EventRule | None = None
    """For a detector: how its frame scores become coughs."""
    features: list[Column] | None = None
    """The columns that a forward search chose, in order."""
    members: list[WinnerMember] | None = None
    """The trials that are averaged, heaviest first. A file of format 1 lists none.

    `trial`, `params` and `epoch` above are those of the heaviest member.
    """
    sources: dict[str, float] | None = None
    """For each source of features, the `expected_auc` of a winner chosen from its trials alone.

    A source is an encoder, a file of embeddings, or the hand-made features. The field is None
    unless the search had several.
    """

    @property
    def all_members(self) -> list[WinnerMember]:
        """The members. A winner of format 1 lists none, and is its own only member."""
        return self.members or [WinnerMember(trial=self.trial, params=self.params, weight=1.0)]


class Winners(FileRecord):
    """The content of `winners.json`."""

    FORMAT: ClassVar[int] = 4

    synthetic: bool
    """Whether the run was on the synthetic cohort, and not on real patients."""
    winners: list[Winner]
    final: Winner | None = None
    """The winner of the search on all patients. Its `outer_fold` follows the last fold's."""

    @property
    def by_name(self) -> dict[FoldName, Winner]:
        """Every winner, in the order of the journal's folds."""
        named: dict[FoldName, Winner] = {winner.outer_fold: winner for winner in self.winners}
        if self.final:
            named[FINAL] = self.final
        return named
