"""Picks a fold's winner from development data alone.

A winner is one trial, or a weighted mean of several trials, which are its members. Complete trials
compete in groups: one group for each kind of sound and, under `Selector.by_model`, for each model.
The budget is the user's limit on a winner's size and arithmetic.
"""

import math
import statistics
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from tbsearch.config.settings import Settings
from tbsearch.errors import SearchError
from tbsearch.protocol.candidate import SOUND_KEY, Params
from tbsearch.protocol.trials import Trial
from trainables.examples import Array

_LEAST_WEIGHT = 0.05
"""The least weight of a member, relative to the heaviest one's.

A lighter member would take time to run, and hardly change the score.
"""
_STAND_IN_WEIGHT = 0.001
"""The weight of the best stand-in.

A stand-in is the best trial of a kind of sound that no chosen trial reads. It joins the winner so
that a patient who has only that kind of sound still gets a score.
"""


def possible_winners(trials: Iterable[Trial], rule: str = "argmax") -> list[Trial]:
    """Return the complete trials of one fold that could still win, with the best one last.

    `rule` is the value of `sfs.rule`. Under `argmax`, only the best trial can win. A forward search
    adds one feature at each step, and `one_se` prefers fewer features. So under that rule, the best
    trial of each earlier step can win too, if it beat all the steps before it.
    """
    complete = [trial for trial in trials if trial.status == "complete"]
    # Outside a forward search, no trial has a step, so the best trial comes first.
    complete.sort(key=lambda trial: (trial.step or 0, *_best_first(trial)))
    improvements: list[Trial] = []
    for trial in complete:
        if not improvements or trial.best.score > improvements[-1].best.score:
            improvements.append(trial)
    return improvements if rule == "one_se" else improvements[-1:]


def pick_winner(fold: int, trials: Sequence[Trial], rule: str = "argmax") -> Trial:
    """Return the best trial or, under `one_se`, a nearly as good one with fewer features.

    Nearly as good means within one standard error of the best trial's mean over its inner folds.
    Raise `SearchError`, which names the outer `fold`, if no trial is complete.
    """
    candidates = possible_winners(trials, rule)
    if not candidates:
        failed = [trial for trial in trials if trial.error]
        if failed:
            cause = f" The first failure, in trial {failed[0].number}:\n{failed[0].error}"
        else:
            # `Selector` leaves out the complete trials that are over the budget.
            cause = " None fits the budget."
        raise SearchError(f"Outer fold {fold} has no complete trial among {len(trials)}.{cause}")
    best = candidates[-1].best
    inner_folds = len(best.inner_scores)
    standard_error = 0.0
    if inner_folds > 1:
        standard_error = statistics.stdev(best.inner_scores) / inner_folds**0.5
    return next(trial for trial in candidates if trial.best.score >= best.score - standard_error)


@dataclass(frozen=True)
class Selector:
    """Chooses a fold's winner: one trial, or a weighted set of the `size` best."""

    size: int = 1
    rule: str = "argmax"
    """The value of `sfs.rule`."""
    fits: Callable[[Sequence[Params]], bool] = lambda members: True
    """Whether a winner with these members is within the budget."""
    by_model: bool = False
    """Whether each `model.name` counts once, however many of its trials are members."""

    @staticmethod
    def of(settings: Settings) -> "Selector":
        """Return the selector that a run's keys ask for. It has no budget until `fits` is set."""
        protocol = settings.protocol
        size = protocol.members if protocol.select == "ensemble" else 1
        by_model = size > 1 and protocol.weights == "by_model"
        return Selector(size, settings.sfs.rule, by_model=by_model)

    def shortlist(self, trials: Iterable[Trial]) -> list[Trial]:
        """Return the complete trials that can still be chosen, whatever trials follow.

        Only these keep their trained models on disk. The list ignores the budget, so under a budget
        a trial that is not on it may be chosen. That trial is then trained again.
        """
        shortlist: list[Trial] = []
        for group in self._groups(trials):
            if self.size == 1:
                shortlist += possible_winners(group, self.rule)
            else:
                shortlist += group[: self.size]
        return shortlist

    def rivals(self, trial: Trial, shortlist: list[Trial]) -> list[Trial]:
        """Return the trials of the shortlist that are in the same group as `trial`."""
        return [other for other in shortlist if self._group_key(other) == self._group_key(trial)]

    def score_to_beat(self, rivals: list[Trial]) -> float:
        """Return the development score below which a new trial with these `rivals` cannot win.

        The last rival is the one to beat: the weakest member of a full ensemble or, if `size` is 1,
        the best trial so far.
        """
        if len(rivals) < self.size:
            return -math.inf
        return rivals[-1].best.score

    def choose(
        self, fold: int, trials: Sequence[Trial], labels: Array
    ) -> list[tuple[Trial, float]]:
        """Return the chosen trials with their weights, heaviest first.

        `labels` are those of the patients who were scored. A trial's weight falls by a factor of e
        for each standard error by which its AUC trails the best. Trials that the data cannot tell
        apart therefore count about equally, and a larger study trusts its best trials more.

        Any stand-ins come last: see `_STAND_IN_WEIGHT`.
        """
        standard_error = _auc_standard_error(labels)
        chosen = self._weighted_members(fold, trials, standard_error)
        stand_ins = self._stand_ins([trial for trial, _ in chosen], trials)
        if not stand_ins:
            return chosen
        # The stand-ins' weights are taken from the members', so that all still sum to 1.
        stand_in_weights = _relative_weights(stand_ins, stand_ins[0].best.score, standard_error)
        stand_in_weights *= _STAND_IN_WEIGHT
        remaining_weight = 1 - stand_in_weights.sum()
        chosen = [(trial, weight * remaining_weight) for trial, weight in chosen]
        chosen.extend(zip(stand_ins, stand_in_weights.tolist(), strict=True))
        return chosen

    def _weighted_members(
        self, fold: int, trials: Sequence[Trial], standard_error: float
    ) -> list[tuple[Trial, float]]:
        """Return the best trials with weights that sum to 1, heaviest first."""
        groups = self._groups_that_fit(trials) if self.size > 1 else []
        # Either one trial is asked for, or no complete trial fits the budget. In the second case,
        # `_single_winner` raises the error that says so.
        if not groups:
            return [(self._single_winner(fold, trials), 1.0)]
        top_score = max(group[0].best.score for group in groups)

        contenders: list[list[Trial]] = []
        for group in groups:
            weights = _relative_weights(group, top_score, standard_error)
            heavy_enough = np.count_nonzero(weights >= _LEAST_WEIGHT)
            contenders.append(group[:heavy_enough])
        # The groups take turns to fill the winner's places.
        placed = self._first_that_fit(_interleaved(contenders))

        members: list[Trial] = []
        shares: list[float] = []
        for group in self._groups(placed):
            weights = _relative_weights(group, top_score, standard_error)
            members += group
            # A group's members share the weight of its best trial.
            shares += (weights / weights.sum() * weights[0]).tolist()
        total = math.fsum(shares)
        weighted = [(trial, share / total) for trial, share in zip(members, shares, strict=True)]
        return sorted(weighted, key=lambda pair: -pair[1])

    def _single_winner(self, fold: int, trials: Sequence[Trial]) -> Trial:
        """Return the best trial that is within the budget."""
        # Incomplete trials stay, so that `pick_winner` can report a failure if none is complete.
        eligible = [
            trial for trial in trials if trial.status != "complete" or self.fits([trial.params])
        ]
        return pick_winner(fold, eligible, self.rule)

    def _groups_that_fit(self, trials: Sequence[Trial]) -> list[list[Trial]]:
        """Return each group's best trials within the budget, less the groups that have none."""
        groups = [self._first_that_fit(group) for group in self._groups(trials)]
        return [group for group in groups if group]

    def _stand_ins(self, members: list[Trial], trials: Sequence[Trial]) -> list[Trial]:
        """Return the best trial of each kind of sound that no member reads, within the budget."""
        stand_ins: list[Trial] = []
        for trial in _ranked(trials):
            taken = [*members, *stand_ins]
            sounds_read = {member.params.get(SOUND_KEY) for member in taken}
            if trial.params.get(SOUND_KEY) not in sounds_read and self._fits_with(taken, trial):
                stand_ins.append(trial)
        return stand_ins

    def _group_key(self, trial: Trial) -> tuple[str | None, str | None]:
        """Return a key that is equal for trials which compete for the same places."""
        model = trial.params["model.name"] if self.by_model else None
        return model, trial.params.get(SOUND_KEY)

    def _groups(self, trials: Iterable[Trial]) -> list[list[Trial]]:
        """Return the complete trials in groups, by `_group_key`. Each group has its best first."""
        groups: dict[object, list[Trial]] = {}
        for trial in _ranked(trials):
            groups.setdefault(self._group_key(trial), []).append(trial)
        return list(groups.values())

    def _first_that_fit(self, ranked: Sequence[Trial]) -> list[Trial]:
        """Return up to `size` trials in order, skipping each that would exceed the budget."""
        best: list[Trial] = []
        for trial in ranked:
            if len(best) < self.size and self._fits_with(best, trial):
                best.append(trial)
        return best

    def _fits_with(self, members: list[Trial], trial: Trial) -> bool:
        """Return whether a winner of these members and one more trial is within the budget."""
        return self.fits([member.params for member in (*members, trial)])


def _auc_standard_error(labels: Array) -> float:
    """Return the standard error of the AUC of random scores, for patients with these labels.

    The variance is that of Mann and Whitney's U statistic for unrelated scores, divided by the
    squared number of positive-negative pairs.
    """
    negatives, positives = np.bincount(labels, minlength=2)
    pairs = max(negatives * positives, 1)
    return math.sqrt((negatives + positives + 1) / (12 * pairs))


def _relative_weights(trials: list[Trial], top_score: float, standard_error: float) -> Array:
    """Return weights that are 1 at `top_score`, and e times less for each standard error below."""
    return np.exp([(trial.best.score - top_score) / standard_error for trial in trials])


def _interleaved(groups: list[list[Trial]]) -> list[Trial]:
    """Return the first trial of every group, then the second of every group, and so on."""
    trials: list[Trial] = []
    for turn in zip_longest(*groups):
        trials += [trial for trial in turn if trial is not None]
    return trials


def _ranked(trials: Iterable[Trial]) -> list[Trial]:
    """Return the complete trials, best first."""
    complete = [trial for trial in trials if trial.status == "complete"]
    return sorted(complete, key=_best_first)


def _best_first(trial: Trial) -> tuple[float, float, int]:
    """Return a sort key: the higher score, then the lower loss, then the earlier trial."""
    return -trial.best.score, trial.best.dev_loss, trial.number
