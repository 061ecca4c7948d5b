"""Sequential forward search within one outer fold, as in Frost (2023), section 6.3.2.

It builds a subset of the feature columns greedily. Step 1 finds the best single column, and each
later step adds the column that then scores best.
"""

from collections import defaultdict

from tbsearch.protocol.candidate import SUBSET, Params
from tbsearch.protocol.selector import possible_winners
from tbsearch.protocol.trials import Trial
from tbsearch.search.fold_study import FoldStudy
from tbsearch.search.proposer import Proposal
from tbsearch.spaces.space import Branch, Domain, Range, Space


class ForwardSearch:
    """A `Proposer` whose every step tries adding each remaining column to the best subset so far.

    `base` is the configuration whose columns are chosen, `width` is its number of columns, and
    `steps` is the size of the largest subset.

    Unless `batched`, each column of a step is trained as a trial. If `batched`, a step runs one
    trial, which scores all the columns at once and takes the best. Each other column is then
    recorded as a trial that is marked `screened`. Those were never proposed, so the Optuna study
    does not know them.
    """

    def __init__(self, base: Params, width: int, steps: int, batched: bool) -> None:
        self.base = base
        self.width = width
        self.steps = min(steps, width)
        self.batched = batched
        # The first step tries every column, and each later step one fewer.
        self.budget = sum(width - step for step in range(self.steps))
        self._subset: list[int] = []
        """The columns that the finished steps chose, in the order of those steps."""
        self._queue = list(range(width))
        """The columns that the present step tries, in order."""
        self._ended: list[Trial] = []
        """The present step's trials that have ended."""
        self._proposed: dict[int, int] = defaultdict(int)
        """How many trials of each step have been proposed."""
        self.study = FoldStudy()
        # The study chooses nothing here. This space only lets it record each trial's step and,
        # where that is known beforehand, the column that the trial adds.
        domains: dict[str, Domain] = {"step": Range(1, width)}
        if not batched:
            domains["column"] = Range(0, width - 1)
        self._space = Space((Branch(domains),))

    def propose(self, number: int) -> Proposal | None:
        """Return the step's next trial, or None if all are proposed or the search has ended."""
        step = len(self._subset) + 1  # A step's number is the size of the subsets that it tries.
        proposed = self._proposed[step]
        trials_in_step = 1 if self.batched else len(self._queue)
        if step > self.steps or proposed >= trials_in_step:
            return None
        added = [] if self.batched else [self._queue[proposed]]
        self._enqueue(number, step, added)
        return Proposal(self.base | {SUBSET: self._subset + added}, step=step)

    def restore(self, trial: Trial) -> None:
        if not trial.screened:
            # The added column is the subset's last. `or 0` is only for the type checker.
            self._enqueue(trial.number, trial.step or 0, trial.params[SUBSET][-1:])

    def finish(self, trial: Trial) -> None:
        """Take a trial's outcome. After a step's last trial, move on to the next step."""
        if not trial.screened:
            self.study.finish(trial)
        self._ended.append(trial)
        # A batched trial that ended without scores leaves no screened trials to wait for.
        batch_failed = self.batched and (trial.status == "failed" or not trial.curve)
        if len(self._ended) < len(self._queue) and not batch_failed:
            return
        self._end_step()

    def screen(self, trial: Trial) -> tuple[int, ...]:
        return tuple(sorted(self._queue)) if self.batched else ()

    def _end_step(self) -> None:
        """Keep the step's best subset and queue the other columns. With no best, end the search."""
        winners = possible_winners(self._ended)
        if not winners:
            # Nothing more is proposed, and the fold counts as having had all its trials.
            self.steps = 0
            self.budget = 0
            return
        best = winners[0]  # Under its default rule, `possible_winners` returns only the best.
        self._subset = best.params[SUBSET]
        # Promising columns go first. They raise ASHA's cutoff early, so others are pruned sooner.
        self._ended.sort(key=_best_first)
        self._queue = [_added_column(trial) for trial in self._ended if trial is not best]
        self._ended = []

    def _enqueue(self, number: int, step: int, added: list[int]) -> None:
        """Make a trial the study's next, with its step and, unless batched, its added column."""
        self._proposed[step] += 1
        values = {"step": step}
        if not self.batched:
            values["column"] = added[0]
        (branch,) = self._space.branches
        # A pick is a value under the name by which the study knows its key.
        picks: dict[str, float] = {name: values[key] for key, name in branch.pick_names.items()}
        self.study.enqueue(number, self._space, picks)


def _added_column(trial: Trial) -> int:
    column: int = trial.params[SUBSET][-1]
    return column


def _best_first(trial: Trial) -> tuple[float, int]:
    """Return a sort key: by falling score and then by column, with unscored trials last."""
    minus_score = -trial.best.score if trial.curve else 1  # No score is negative.
    return minus_score, _added_column(trial)
