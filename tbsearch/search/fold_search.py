"""The search within one outer fold, which shares nothing that it learns with any other fold."""

import time
from dataclasses import replace

from tbsearch.costs.fold_costs import FoldCosts
from tbsearch.protocol.candidate import SOUND_KEY, SUBSET, Params
from tbsearch.protocol.selector import Selector
from tbsearch.protocol.trials import Trial
from tbsearch.results.folder import RunFolder
from tbsearch.results.journal import Journal, JournalEvent, TrialAdvanced, TrialStarted
from tbsearch.results.weights import write_state
from tbsearch.search.proposer import Proposer
from tbsearch.search.pruning import AshaPruner
from tbsearch.search.training.jobs import StepResult


class FoldSearch:
    """Starts and records one outer fold's trials, resuming from those in the journal."""

    def __init__(
        self,
        fold: int,
        proposer: Proposer,
        pruner: AshaPruner,
        journal: Journal,
        folder: RunFolder,
        selector: Selector,
        costs: FoldCosts,
    ) -> None:
        self.costs = costs
        self.fold = fold
        self.proposer = proposer
        self.pruner = pruner
        self.journal = journal
        self.folder = folder
        self.selector = selector
        self.trials = journal.folds[fold]
        self.possible_winners = selector.shortlist(self.trials.values())
        self.interrupted = [trial for trial in self.trials.values() if trial.status == "running"]
        self.running = 0
        for trial in self.trials.values():
            proposer.restore(trial)
            if trial.status != "running":
                pruner.restore(trial)
                proposer.finish(trial)

    def score_to_beat(self, trial: Trial) -> float:
        """Return the development score below which a trial cannot win."""
        return self.selector.score_to_beat(self.selector.rivals(trial, self.possible_winners))

    @property
    def exhausted(self) -> bool:
        """Whether every trial of the fold has been started."""
        return len(self.trials) >= self.proposer.budget and not self.interrupted

    def start_trial(self) -> Trial | None:
        """Return an interrupted trial or else a new one; None if the proposer has none now."""
        if self.interrupted:
            trial = self.interrupted.pop(0)
        elif proposal := self.proposer.propose(len(self.trials)):
            new = Trial(self.fold, len(self.trials), **vars(proposal), started=time.time())
            (trial,) = self.journal.write(TrialStarted.of(new))
        else:
            return None
        self.running += 1
        return trial

    def record(self, trial: Trial, report: StepResult) -> bool:
        """Write a step's result to the journal, and return whether the trial goes on."""
        status = report.status
        if report.weights and self._can_win(trial, report):
            # Before the journal, which must never name a possible winner that has no weights.
            write_state(self.folder.trial_weights(trial.name), report.weights)
        if report.held_out:
            # Waiting for the disk would cost more than a cheap trial. Promotion mends a lost file.
            write_state(self.folder.held_out_scores(trial.name), report.held_out, durable=False)
        cost = (
            {} if status in ("running", "failed") else self.costs.facts([self._as_trained(trial)])
        )
        outcome = TrialAdvanced(
            fold=self.fold,
            number=trial.number,
            status=status,
            epoch=report.epoch,
            facts=report.facts | cost,
            error=report.error,
        )
        touched = self.journal.write(*self._screened(trial, report, cost), outcome)
        if status == "running":
            return True
        self.running -= 1
        for ended in {ended.number: ended for ended in touched}.values():
            self.proposer.finish(ended)
        candidates = [*self.possible_winners, touched[-1]]
        self.possible_winners = self.selector.shortlist(candidates)
        kept = {trial.number for trial in self.possible_winners}
        for beaten in candidates:
            if beaten.number not in kept:
                self.folder.trial_weights(beaten.name).unlink(missing_ok=True)
        return False

    def can_train(self, trial: Trial) -> bool:
        """Return whether a trial fits the budget, and the fold has enough of its kind of sound."""
        has_clips = self.costs.rows.can_train_on(trial.params.get(SOUND_KEY))
        return has_clips and self.costs.fits([self._as_trained(trial)])

    def set_aside(self) -> None:
        """Stop counting a trial as running. It stays unfinished, for a larger time budget."""
        self.running -= 1

    def _as_trained(self, trial: Trial) -> Params:
        """Return a trial's parameters, with a stand-in for the column that it is yet to choose."""
        added = self.proposer.screen(trial)[:1]
        return trial.params | ({SUBSET: [*trial.params[SUBSET], *added]} if added else {})

    def _can_win(self, trial: Trial, report: StepResult) -> bool:
        """Return whether a trial's last result beats those that came in since it was sent out."""
        assert report.epoch
        ended = replace(trial, curve=trial.curve_ending_in(report.epoch))
        return ended.best.score >= self.score_to_beat(trial)

    def _screened(
        self, trial: Trial, report: StepResult, cost: dict[str, float]
    ) -> list[JournalEvent]:
        """Return the journal events for the feature columns that a batched trial tried.

        The trial takes the best column, and each other column becomes a pruned trial of its own.
        """
        events: list[JournalEvent] = []
        for rank, (column, epoch) in enumerate(report.screened.items()):
            params = trial.params | {SUBSET: [*trial.params[SUBSET], column]}
            number = len(self.trials) + rank - 1 if rank else trial.number
            tried = replace(trial, number=number, params=params, screened=rank > 0)
            events.append(TrialStarted.of(tried))
            if rank:
                events.append(
                    TrialAdvanced(
                        fold=self.fold, number=number, status="pruned", epoch=epoch, facts=cost
                    )
                )
        return events
