"""The notes, warnings and progress that a running command gives whoever is watching."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FoldProgress:
    """The trial counts and best score so far of one outer fold."""

    done: int
    """How many trials have ended, with the pruned and the failed ones."""
    total: int
    pruned: int
    failed: int
    best: float | None
    """The highest development AUC of a complete trial."""


@dataclass(frozen=True)
class Progress:
    """A snapshot of a running search."""

    folds: list[FoldProgress]
    seconds_left: float | None
    """An estimate, or None if there is none."""
    has_final: bool = False
    """Whether the last of `folds` is the search on all patients."""


class Listener:
    """A receiver of notes, warnings and progress. This one ignores them; the CLI overrides it."""

    def note(self, text: str) -> None: ...

    def warn(self, text: str) -> None: ...

    def update(self, progress: Progress) -> None: ...


class SaysOnce(Listener):
    """Passes each note and warning on to another listener, but only the first time.

    Progress is not passed on.
    """

    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self._said: set[str] = set()

    def note(self, text: str) -> None:
        if self._is_new(text):
            self._listener.note(text)

    def warn(self, text: str) -> None:
        if self._is_new(text):
            self._listener.warn(text)

    def _is_new(self, text: str) -> bool:
        is_new = text not in self._said
        self._said.add(text)
        return is_new
