"""`winners.json`: each outer fold's winner, sealed before any test patient is scored."""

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
    dev_auc: float
    inner_aucs: list[float]
    expected_auc: float | None = None
    """The cross-fitted development AUC, which the selection has not flattered."""
    threshold: float
    """The threshold of the score that the run reports first."""
    thresholds: dict[str, float]
    """The threshold for each kind of score; see `SavedModel.thresholds`."""
    parameters: int | None = None
    """The size of one inner model, for models that can tell."""
    megabytes: float | None = None
    mflops: float | None = None
    """The whole winner's costs, as the `budget` keys count them, if it can be exported."""
    lr: float | None = None
    event_rule: EventRule | None = None
    features: list[Column] | None = None
    """The columns that a forward search chose, in order."""
    members: list[WinnerMember] | None = None
    """Heaviest first. `trial`, `params` and `epoch` are the heaviest one's. Format 1 has none."""
    sources: dict[str, float] | None = None
    """If the features had several sources: the `expected_auc` of each one's trials alone."""

    @property
    def all_members(self) -> list[WinnerMember]:
        """The members. A winner of format 1 lists none, and is its own only member."""
        return self.members or [WinnerMember(trial=self.trial, params=self.params, weight=1.0)]


class Winners(FileRecord):
    """The content of `winners.json`."""

    FORMAT: ClassVar[int] = 4

    synthetic: bool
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
