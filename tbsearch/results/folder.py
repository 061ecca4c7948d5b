"""Where things are in a run folder. Nothing in it records the folder's own path.

A finished search can be extended, which means resumed with a larger budget. The run as it was
before extension N is kept in `earlier/N`, which is laid out like a run folder.
`workflow/earlier.py` has the steps.

A "format" is the version number of the stored files, as listed in docs/formats.md.
"""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from tbsearch.config.settings import FINAL, FoldName
from tbsearch.errors import InputError
from tbsearch.protocol.winners import Winner, Winners
from tbsearch.results.analyses import Audit
from tbsearch.results.config import RunConfig

FINAL_FOR_KNOWN_SITES = "final_known"
"""The name of the folder of `RunFolder.model_for_known_sites`."""
_SECONDS_TO_WAIT_FOR_LOCK = 0.5
"""How long `locked` waits, so that the brief probe of `in_use` is not taken for a running job."""


@dataclass(frozen=True)
class RunFolder:
    """The paths in a run folder, its state and its lock."""

    path: Path

    @property
    def name(self) -> str:
        """The name that reports give the run. An adapted model's `study` has that model's name."""
        if self.adapted:
            return self.adapted.name
        path = self.path.resolve()
        if self.is_earlier:
            return "/".join(path.parts[-3:])  # RUN/earlier/N
        return path.name

    @property
    def config(self) -> Path:
        return self._record("config.yaml")

    @property
    def splits(self) -> Path:
        return self._record("splits.csv")

    @property
    def journal(self) -> Path:
        return self._record("journal.jsonl")

    @property
    def trials(self) -> Path:
        """The table of the outer folds' trials."""
        return self._record("trials.csv")

    @property
    def final_trials(self) -> Path:
        """The table of the trials of the search on all patients, which gives the final model."""
        return self._record("final_trials.csv")

    @property
    def winners(self) -> Path:
        return self._outcome("winners.json")

    @property
    def predictions(self) -> Path:
        return self._outcome("predictions.csv")

    @property
    def cough_predictions(self) -> Path:
        return self._outcome("cough_predictions.csv")

    @property
    def results(self) -> Path:
        return self._outcome("results.json")

    @property
    def cohort(self) -> Path:
        return self._record("cohort.csv")

    @property
    def fingerprints(self) -> Path:
        """The acoustic fingerprint of each clip that was trained or tested on."""
        return self._record("fingerprints.safetensors")

    @property
    def skipped(self) -> Path:
        """The manifest's rows that were left out, each with its cause."""
        return self._record("skipped.csv")

    @property
    def progress(self) -> Path:
        return self._record("progress.json")

    @property
    def report(self) -> Path:
        return self._outcome("report.html")

    @property
    def exports(self) -> Path:
        """The report's tables and figures, each as a file."""
        return self._outcome("report")

    @property
    def audits(self) -> Path:
        return self._outcome("audits")

    @property
    def explanations(self) -> Path:
        return self._outcome("explanations")

    @property
    def pretrained(self) -> Path:
        """The index of weights that a `tbsearch pretrain` job writes. A search has none."""
        return self.path / "pretrained.json"

    @property
    def outcomes(self) -> list[Path]:
        """The files and folders that depend on the choice of winners."""
        files = [self.results, self.predictions, self.cough_predictions, self.report]
        # The parent of any one model's folder is the folder of all models.
        folders = [self.exports, self.audits, self.explanations, self.model(0).parent]
        return [*files, *folders, self.winners]

    @property
    def records(self) -> list[Path]:
        """The files and folders that say how the outcomes were reached."""
        cohort = [self.cohort, self.splits, self.skipped, self.fingerprints]
        # The parent of any trial's file of scores is the folder of them all.
        trials = [self.trials, self.final_trials, self.held_out_scores("").parent]
        return [self.config, *cohort, *trials, self.journal, self.progress]

    @property
    def pending(self) -> Path:
        """Where an unfinished extension gathers its outcomes, until they replace the run's."""
        return self.path / "extension.partial"

    def earlier(self, extension: int) -> Path:
        """Return the folder that keeps the run as it was before an extension, counted from 1."""
        return self.path / "earlier" / str(extension)

    def earlier_draft(self, extension: int) -> Path:
        """Return the temporary name that the `earlier` folder has until the extension has begun."""
        return self.earlier(extension).with_suffix(".partial")

    @property
    def is_earlier(self) -> bool:
        """Whether this is one of the `earlier/N` folders inside a run folder."""
        parent = self.path.resolve().parent
        return parent.name == "earlier" and (parent.parent / "config.yaml").is_file()

    @property
    def shares_records(self) -> bool:
        """Whether this is an `earlier/N` folder that has only outcomes, as in formats 1 to 3.

        Its records are then read from the run folder that holds it.
        """
        return not (self.path / "config.yaml").exists() and self.is_earlier

    @property
    def outdated(self) -> bool:
        """Whether `config.yaml` records an extension whose `earlier/N` is still a draft.

        The outcomes in this folder are then those from before that extension.
        """
        return self.earlier_draft(len(self.read_config().extensions)).exists()

    @property
    def finished(self) -> bool:
        """Whether the job has written its last file, and no extension of it is under way."""
        if self.pretrained.exists():
            return True
        return self.results.exists() and not (self.pending.exists() or self.outdated)

    @property
    def last_finished(self) -> "RunFolder":
        """The folder to read results from: this one, unless an extension of it is unfinished."""
        extensions = len(self.read_config().extensions)
        if self.finished:
            return self
        newest_first = [self.earlier_draft(extensions)]
        newest_first += [self.earlier(extension) for extension in range(extensions, 0, -1)]
        # A search that was extended again before it was tested left a folder without results.
        for path in newest_first:
            folder = RunFolder(path)
            if folder.results.exists() and folder.winners.exists():
                return folder
        return self

    @property
    def in_use(self) -> bool:
        """Whether a running process holds the folder's lock."""
        try:
            with FileLock(self.path / ".lock", timeout=0):
                return False
        except Timeout:
            return True
        except OSError:  # The lock cannot be taken in a read-only folder.
            return False

    @property
    def logs(self) -> Path:
        return self.path / "logs"

    @property
    def scratch(self) -> Path:
        """Checkpoints, and the weights of trials that can still win. A finished run has none."""
        return self.path / "scratch"

    def trial_weights(self, job: str) -> Path:
        """Return the file that keeps a training job's weights while its trial can still win."""
        return self.scratch / "contenders" / f"{job}.safetensors"

    def held_out_scores(self, trial: str) -> Path:
        """Return the file of a complete trial's scores of its held-out development clips."""
        return self.path / "held_out" / f"{trial}.safetensors"

    def model(self, fold: FoldName) -> Path:
        """Return the folder of an outer fold's winner, or of the final model."""
        return self._outcome("models") / (FINAL if fold == FINAL else f"fold_{fold}")

    @property
    def model_for_known_sites(self) -> Path:
        """The folder of a second final model, with thresholds for the study's sites or devices.

        If a run has it, then the thresholds in `model(FINAL)` are for new sites or devices.
        """
        return self.model(FINAL).with_name(FINAL_FOR_KNOWN_SITES)

    @property
    def adaptation(self) -> Path:
        """The file that marks the folder of an adapted model.

        `tbsearch adapt` writes such a folder, with thresholds that were set for one clinic. Its
        models lie where a run's do.
        """
        return self.path / "adaptation.json"

    @property
    def study(self) -> "RunFolder":
        """In an adapted model's folder: the copy of the run that it came from, without weights."""
        return RunFolder(self.path / "study")

    @property
    def adapted(self) -> "RunFolder | None":
        """If this folder is the `study` of an adapted model, that model's folder. Else None."""
        parent = RunFolder(self.path.resolve().parent)
        if parent.adaptation.is_file() and self.path.name == "study":
            return parent
        return None

    def read_config(self) -> RunConfig:
        if self.adaptation.is_file():
            raise InputError(f"{self.path} is an adapted model, for tbsearch predict and export")
        if not self.config.is_file():
            raise InputError(f"{self.path} is not a run folder: it has no {self.config.name}")
        return RunConfig.read(self.config)

    def read_winners(self) -> list[Winner]:
        """Return the outer folds' winners."""
        return [winner for name, winner in self.read_all_winners().items() if name != FINAL]

    def read_all_winners(self) -> dict[FoldName, Winner]:
        """Return the outer folds' winners, and then any final one."""
        if not self.winners.is_file():
            raise InputError(f"{self.path} is not a finished search: it has no {self.winners.name}")
        return Winners.read(self.winners).by_name

    def read_audits(self) -> list[Audit]:
        return [Audit.read(file) for file in sorted(self.audits.glob("*/audit.json"))]

    def refuse_if_used(self) -> None:
        """Raise `InputError` if the path is a file, or a folder with anything but the lock."""
        if self.path.is_file() or any(entry.name != ".lock" for entry in self.path.glob("*")):
            raise InputError(
                f"out={self.path} already exists and is never overwritten. Choose another, or "
                f"finish a stopped run with: tbsearch resume {self.path}"
            )

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other tbsearch processes from writing here. The lock ends with the process."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = FileLock(self.path / ".lock").acquire(timeout=_SECONDS_TO_WAIT_FOR_LOCK)
        except Timeout:
            raise InputError(f"{self.path} is in use by a running tbsearch") from None
        except OSError as error:
            raise InputError(f"out={self.path} cannot be written: {error.strerror}") from None
        with lock:
            yield

    @contextmanager
    def emptied_on_error(self) -> Iterator[None]:
        """Remove a new run's first files if the block fails, so that `out=` can be reused."""
        try:
            yield
        except BaseException:
            shutil.rmtree(self.scratch, ignore_errors=True)
            for path in (self.cohort, self.fingerprints, self.splits, self.skipped, self.config):
                path.unlink(missing_ok=True)
            raise

    def _outcome(self, name: str) -> Path:
        """Return the path of one of the `outcomes`, which is in `pending` during an extension."""
        if self.pending.is_dir():
            return self.pending / name
        return self.path / name

    def _record(self, name: str) -> Path:
        """Return the path of one of the `records`, two folders up if this one `shares_records`."""
        if self.shares_records:
            return self.path.resolve().parents[1] / name
        return self.path / name
