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
    """Starts and records one outer fold's trials, resuming from those in the journal.

    In a batched forward search, one trial screens feature columns: it scores the addition of each
    column at once, and is then trained with the best.
    """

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
        """The fold's trials by number. The journal updates them whenever it writes an event."""
        self.possible_winners = selector.shortlist(self.trials.values())
        """The complete trials that may yet be chosen. Only their weights are kept."""
        self.interrupted = [trial for trial in self.trials.values() if trial.status == "running"]
        """The trials that an earlier process left unfinished, and that are yet to start again."""
        self.running = 0
        """How many trials have started here, and have neither ended nor been set aside."""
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
            # Waiting for the disk would take longer than a cheap trial does. If a power cut leaves
            # the file empty, the scores are computed again when the winners are promoted.
            write_state(self.folder.held_out_scores(trial.name), report.held_out, durable=False)
        cost: dict[str, float] = {}  # The model's size and arithmetic, once the trial has ended.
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
        # `touched` has the trial of each event that was written, and so ends with this trial. A
        # trial with several events is there several times, but the proposer is told only once.
        ended_by_number = {ended.number: ended for ended in touched}
        for ended in ended_by_number.values():
            self.proposer.finish(ended)
        self._update_possible_winners(touched[-1])
        return False

    def can_train(self, trial: Trial) -> bool:
        """Return whether a trial is worth starting.

        The fold must have enough clips of the trial's kind of sound, and the model must be within
        any `budget.megabytes` and `budget.mflops`.
        """
        has_clips = self.costs.rows.can_train_on(trial.params.get(SOUND_KEY))
        return has_clips and self.costs.fits([self._as_trained(trial)])

    def set_aside(self) -> None:
        """Stop counting as running a trial that has no time to finish.

        The journal still has it as running, so it goes on if the run is resumed with more time.
        """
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
        """Return the parameters from which a trial's costs are counted.

        A trial that screens columns will have one more than its parameters list. Costs depend only
        on the number of columns, so the first of those screened is added.
        """
        params = dict(trial.params)
        if columns := self.proposer.screen(trial):
            params[SUBSET] = [*trial.params[SUBSET], columns[0]]
        return params

    def _can_win(self, trial: Trial, report: StepResult) -> bool:
        """Return whether a trial that ends with this report scores well enough to be chosen.

        The worker sent its weights because it reached the score to beat as of the trial's start.
        Other trials may have raised that score since.
        """
        assert report.epoch
        ended = replace(trial, curve=trial.curve_ending_in(report.epoch))
        return ended.best.score >= self.score_to_beat(trial)

    def _screened(
        self, trial: Trial, report: StepResult, cost: dict[str, float]
    ) -> list[JournalEvent]:
        """Return the journal events for the feature columns that a batched trial tried.

        The trial takes the best column: a second `TrialStarted` under its number replaces its
        parameters. Each other column becomes a pruned trial of its own. There are no events for a
        trial that screened nothing.
        """
        events: list[JournalEvent] = []
        for rank, (column, epoch) in enumerate(report.screened.items()):
            params = trial.params | {SUBSET: [*trial.params[SUBSET], column]}
            is_best = rank == 0
            # The others, from rank 1, take the unused numbers, which begin at `len(self.trials)`.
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
