"""Picks a fold's winner from development data alone."""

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
"""Relative to the heaviest member. A lighter one would cost more time than it changes."""
_STAND_IN_WEIGHT = 0.001
"""Of the best trial of a kind of sound that was not chosen. It scores those who lack the others."""


def possible_winners(trials: Iterable[Trial], rule: str = "argmax") -> list[Trial]:
    """Return the complete trials of one fold that could still win, smallest subset first.

    That is the best one, and under the one-standard-error rule each earlier step's best that beat
    all before it.
    """
    complete = [trial for trial in trials if trial.status == "complete"]
    complete.sort(key=lambda t: (t.step or 0, -t.best.score, t.best.dev_loss, t.number))
    rising: list[Trial] = []
    for trial in complete:
        if not rising or trial.best.score > rising[-1].best.score:
            rising.append(trial)
    return rising if rule == "one_se" else rising[-1:]


def pick_winner(fold: int, trials: Sequence[Trial], rule: str = "argmax") -> Trial:
    """Return the best trial or, under `one_se`, the smallest subset within one standard error.

    Raise `SearchError` if no trial is complete.
    """
    candidates = possible_winners(trials, rule)
    if not candidates:
        failed = [trial for trial in trials if trial.error]
        cause = (
            f" The first failure, in trial {failed[0].number}:\n{failed[0].error}"
            if failed
            else " None fits the budget."
        )
        raise SearchError(f"Outer fold {fold} has no complete trial among {len(trials)}.{cause}")
    best = candidates[-1].best
    count = len(best.inner_scores)
    error = statistics.stdev(best.inner_scores) / count**0.5 if count > 1 else 0.0
    return next(trial for trial in candidates if trial.best.score >= best.score - error)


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
        protocol = settings.protocol
        size = protocol.members if protocol.select == "ensemble" else 1
        return Selector(
            size, settings.sfs.rule, by_model=size > 1 and protocol.weights == "by_model"
        )

    def shortlist(self, trials: Iterable[Trial]) -> list[Trial]:
        """Return the complete trials whose weights are worth keeping, whatever trials follow.

        Under a budget another may be chosen, which is then trained again.
        """
        if self.size == 1:
            return [t for group in self._groups(trials) for t in possible_winners(group, self.rule)]
        return [trial for group in self._groups(trials) for trial in group[: self.size]]

    def rivals(self, trial: Trial, shortlist: list[Trial]) -> list[Trial]:
        """Return the part of the shortlist in which a trial competes for a place."""
        return [other for other in shortlist if self._group(other) == self._group(trial)]

    def score_to_beat(self, shortlist: list[Trial]) -> float:
        """Return the development score below which a new trial cannot be chosen."""
        return shortlist[-1].best.score if len(shortlist) >= self.size else -math.inf

    def choose(
        self, fold: int, trials: Sequence[Trial], labels: Array
    ) -> list[tuple[Trial, float]]:
        """Return the chosen trials with their weights, heaviest first.

        `labels` are those of the patients who were scored. A trial's weight falls by a factor of e
        for each standard error by which its AUC trails the best. Trials that the data cannot tell
        apart so count about equally, and a larger study trusts its best trials more.
        """
        negatives, positives = np.bincount(labels, minlength=2)
        error = math.sqrt((negatives + positives + 1) / (12 * max(negatives * positives, 1)))
        chosen = self._best(fold, trials, error)
        if stand_ins := self._stand_ins([trial for trial, _ in chosen], trials):
            weights = np.exp([(t.best.score - stand_ins[0].best.score) / error for t in stand_ins])
            weights *= _STAND_IN_WEIGHT
            chosen = [(trial, weight * (1 - weights.sum())) for trial, weight in chosen]
            chosen += zip(stand_ins, weights.tolist(), strict=True)
        return chosen

    def _best(self, fold: int, trials: Sequence[Trial], error: float) -> list[tuple[Trial, float]]:
        groups = [] if self.size == 1 else self._groups(trials)
        groups = [group for group in map(self._first_that_fit, groups) if group]
        if not groups:
            kept = [t for t in trials if t.status != "complete" or self.fits([t.params])]
            return [(pick_winner(fold, kept, self.rule), 1.0)]
        top = max(group[0].best.score for group in groups)

        def weights_of(group: list[Trial]) -> Array:
            return np.exp([(trial.best.score - top) / error for trial in group])

        # Places go to the groups in turn. A group's members share the weight of its best trial.
        groups = [group[: (weights_of(group) >= _LEAST_WEIGHT).sum()] for group in groups]
        turns = [trial for turn in zip_longest(*groups) for trial in turn if trial]
        members = list[Trial]()
        shares = list[float]()
        for group in self._groups(self._first_that_fit(turns)):
            weights = weights_of(group)
            members += group
            shares += (weights / weights.sum() * weights[0]).tolist()
        pairs = zip(members, (share / math.fsum(shares) for share in shares), strict=True)
        return sorted(pairs, key=lambda pair: -pair[1])

    def _stand_ins(self, members: list[Trial], trials: Sequence[Trial]) -> list[Trial]:
        """Return the best trial of each kind of sound that no member reads, within the budget."""
        found: list[Trial] = []
        for trial in _ranked(trials):
            taken = [*members, *found]
            is_new = trial.params.get(SOUND_KEY) not in {t.params.get(SOUND_KEY) for t in taken}
            if is_new and self.fits([t.params for t in (*taken, trial)]):
                found.append(trial)
        return found

    def _group(self, trial: Trial) -> tuple[str | None, str | None]:
        model = trial.params["model.name"] if self.by_model else None
        return model, trial.params.get(SOUND_KEY)

    def _groups(self, trials: Iterable[Trial]) -> list[list[Trial]]:
        """Return the complete trials, best first, by kind of sound and perhaps by model."""
        groups: dict[object, list[Trial]] = {}
        for trial in _ranked(trials):
            groups.setdefault(self._group(trial), []).append(trial)
        return list(groups.values())

    def _first_that_fit(self, ranked: Sequence[Trial]) -> list[Trial]:
        """Return the first trials, passing over each that would take the winner over the budget."""
        best: list[Trial] = []
        for trial in ranked:
            if len(best) < self.size and self.fits([t.params for t in (*best, trial)]):
                best.append(trial)
        return best


def _ranked(trials: Iterable[Trial]) -> list[Trial]:
    complete = [trial for trial in trials if trial.status == "complete"]
    return sorted(complete, key=lambda t: (-t.best.score, t.best.dev_loss, t.number))
