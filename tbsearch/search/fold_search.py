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
            new_trial = Trial(self.fold, len(self.trials), **vars(proposal), started=time.time())
            (trial,) = self.journal.write(TrialStarted.of(new_trial))
        else:
            return None
        self.running += 1
        return trial

    def record(self, trial: Trial, report: StepResult) -> bool:
        """Write a step's result to the journal, and return whether the trial goes on."""
        status = report.status
        if report.weights and self._can_win(trial, report):
            # The weights are written first, so the journal never names a winner that lacks them.
            write_state(self.folder.trial_weights(trial.name), report.weights)
        if report.held_out:
            # Waiting for the disk would take longer than a cheap trial does. If a power cut loses
            # the file, the scores are computed again when the winners are promoted.
            write_state(self.folder.held_out_scores(trial.name), report.held_out, durable=False)
        cost: dict[str, float] = {}
        if status not in ("running", "failed"):
            cost = self.costs.facts([self._as_trained(trial)])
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
        # `touched` has a trial once for each of its events, but the proposer is told only once.
        ended_by_number = {ended.number: ended for ended in touched}
        for ended in ended_by_number.values():
            self.proposer.finish(ended)
        self._update_possible_winners(touched[-1])
        return False

    def can_train(self, trial: Trial) -> bool:
        """Return whether a trial fits the budget, and the fold has enough of its kind of sound."""
        has_clips = self.costs.rows.can_train_on(trial.params.get(SOUND_KEY))
        return has_clips and self.costs.fits([self._as_trained(trial)])

    def set_aside(self) -> None:
        """Stop counting a trial as running. It stays unfinished, for a larger time budget."""
        self.running -= 1

    def _update_possible_winners(self, ended: Trial) -> None:
        """Consider a trial that has ended, and delete the weights of any that can no longer win."""
        candidates = [*self.possible_winners, ended]
        self.possible_winners = self.selector.shortlist(candidates)
        kept = {trial.number for trial in self.possible_winners}
        for candidate in candidates:
            if candidate.number not in kept:
                self.folder.trial_weights(candidate.name).unlink(missing_ok=True)

    def _as_trained(self, trial: Trial) -> Params:
        """Return a trial's parameters, with a stand-in for the column that it is yet to choose."""
        params = dict(trial.params)
        if columns := self.proposer.screen(trial):
            params[SUBSET] = [*trial.params[SUBSET], columns[0]]
        return params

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
            is_best = rank == 0
            number = trial.number if is_best else len(self.trials) + rank - 1
            tried = replace(trial, number=number, params=params, screened=not is_best)
            events.append(TrialStarted.of(tried))
            if not is_best:
                events.append(
                    TrialAdvanced(
                        fold=self.fold, number=number, status="pruned", epoch=epoch, facts=cost
                    )
                )
        return events
