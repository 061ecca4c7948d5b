"""`config.yaml`: what a run was asked to do, and on what data."""

from pathlib import Path
from typing import Any, ClassVar, Literal

import yaml
from pydantic import Field

from tbsearch.base.files import write_atomically
from tbsearch.base.records import FileRecord, Record
from tbsearch.config.settings import Settings

JobKind = Literal["run", "pretrain", "repeat"]
"""A `repeat` is one search of an audit."""
_YAML_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class DataRecord(Record):
    """The source, digests and size of a run's dataset."""

    manifest: str
    fingerprint: str
    digests: dict[str, str]
    """A digest of the audio and of each column, so that a change can be named."""
    patients: int
    positive: int
    clips: int
    skipped: int


class BranchRecord(Record):
    """One branch of the search space, as it is stored."""

    path: list[list[str | int]]
    keys: dict[str, Any]
    """Each searchable key's domain, as a space file has it."""
    in_portfolio: bool = False
    requested: bool = False

    @property
    def ranges(self) -> list[str]:
        """The keys that are drawn from a range of numbers."""
        return [
            key for key, domain in self.keys.items() if isinstance(domain, dict) and "low" in domain
        ]


class Extension(Record):
    """One time that a search was given a larger budget."""

    time: float
    changes: dict[str, list[Any]]
    """The old and the new value of each key."""
    after_test: bool
    """Whether the winners had been sealed, so that their test results count as seen."""


class RunConfig(FileRecord):
    """`config.yaml`: a job's settings, space, data and package versions."""

    FORMAT: ClassVar[int] = 4

    job: JobKind
    id: str
    started: float
    synthetic: bool
    data: DataRecord
    inputs: dict[str, str]
    """A digest of everything else that the job reads, under the name that errors give it."""
    space: str
    settings: dict[str, Any]
    """The settings as stored, since the checksum covers them. `parsed_settings` has them typed."""
    branches: list[BranchRecord]
    start: list[dict[str, Any]] = Field(default_factory=list)
    """The configurations with which sampling begins."""
    import_paths: list[str]
    pinned: dict[str, Any]
    notes: list[str] = Field(default_factory=list)
    left_out: list[str] = Field(default_factory=list)
    """Why branches are missing that only a larger budget would reach."""
    extensions: list[Extension]
    tracking_uri: str
    versions: dict[str, str | None]
    sampler: str | None = None
    trials: int | None = None
    """The number of trials per outer fold."""
    portfolio: int | None = None
    """How many of those trials come from the portfolio. Formats 1 to 3 do not record it."""
    final_fold: int | None = None
    """The number under which the journal has the search on all patients, if there is one."""
    begun_in_format: int = 2
    """The format when the job began, or 2 for any earlier. A resumed job trains as it did then."""
    checksum: str = ""

    @property
    def parsed_settings(self) -> Settings:
        # A run of an earlier format lacks these keys. They get the values that read its data as
        # it was read when the run began, and not today's defaults.
        earlier_defaults = {
            "near_copies": "ignore",
            "strict": False,
            "decimal": "either",
            "hidden_rows": "read",
        }
        data = earlier_defaults | self.settings["data"]
        synthetic = {"equal_peaks": False} | self.settings["synthetic"]
        settings = self.settings | {"data": data, "synthetic": synthetic}
        return Settings(**settings)

    def write(self, path: Path) -> None:
        text = yaml.safe_dump(
            self.to_dict(), sort_keys=False, allow_unicode=True, default_flow_style=None
        )
        write_atomically(path, text)

    @staticmethod
    def parse(text: str) -> Any:
        return yaml.load(text, _YAML_LOADER)
