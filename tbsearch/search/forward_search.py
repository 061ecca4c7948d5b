"""Sequential forward search within one outer fold (Frost 6.3.2)."""

from collections import defaultdict

from tbsearch.protocol.candidate import SUBSET, Params
from tbsearch.protocol.selector import possible_winners
from tbsearch.protocol.trials import Trial
from tbsearch.search.fold_study import FoldStudy
from tbsearch.search.proposer import Proposal
from tbsearch.spaces.space import Branch, Domain, Range, Space


class ForwardSearch:
    """A `Proposer` whose every step tries adding each remaining column to the best subset so far.

    If `batched`, one trial scores all of a step's candidates; otherwise each is a trial.
    """

    def __init__(self, base: Params, width: int, steps: int, batched: bool) -> None:
        self.base = base
        self.width = width
        self.steps = min(steps, width)
        self.batched = batched
        self.budget = sum(width - step for step in range(self.steps))
        self._subset: list[int] = []
        self._queue = list(range(width))
        self._ended: list[Trial] = []
        self._proposed: dict[int, int] = defaultdict(int)
        self.study = FoldStudy()
        domains: dict[str, Domain] = {"step": Range(1, width)}
        if not batched:
            domains["column"] = Range(0, width - 1)
        self._space = Space((Branch(domains),))

    def propose(self, number: int) -> Proposal | None:
        step = len(self._subset) + 1
        place = self._proposed[step]
        if step > self.steps or place >= (1 if self.batched else len(self._queue)):
            return None
        added = [] if self.batched else [self._queue[place]]
        self._enqueue(number, step, added)
        return Proposal(self.base | {SUBSET: self._subset + added}, step=step)

    def restore(self, trial: Trial) -> None:
        if not trial.screened:
            self._enqueue(trial.number, trial.step or 0, trial.params[SUBSET][-1:])

    def finish(self, trial: Trial) -> None:
        if not trial.screened:
            self.study.finish(trial)
        self._ended.append(trial)
        batch_failed = self.batched and (trial.status == "failed" or not trial.curve)
        if len(self._ended) < len(self._queue) and not batch_failed:
            return
        best = possible_winners(self._ended)
        if not best:
            self.steps = 0
            self.budget = 0
            return
        self._subset = best[0].params[SUBSET]
        # Promising columns first: they set ASHA's bar early, and the rest are pruned sooner.
        self._ended.sort(key=lambda t: (-t.best.score if t.curve else 1, t.params[SUBSET][-1]))
        self._queue = [t.params[SUBSET][-1] for t in self._ended if t is not best[0]]
        self._ended = []

    def screen(self, trial: Trial) -> tuple[int, ...]:
        return tuple(sorted(self._queue)) if self.batched else ()

    def _enqueue(self, number: int, step: int, added: list[int]) -> None:
        """Make a trial the study's next, with its step and any column that it adds."""
        self._proposed[step] += 1
        names = self._space.branches[0].pick_names.values()
        self.study.enqueue(number, self._space, dict(zip(names, [step, *added], strict=False)))
