"""`config.yaml`: what a run was asked to do, and on what data.

A "format" is the version number of the stored files, as listed in docs/formats.md.
"""

from pathlib import Path
from typing import Any, ClassVar, Literal

import yaml
from pydantic import Field

from tbsearch.base.files import write_atomically
from tbsearch.base.records import FileRecord, Record
from tbsearch.config.settings import Settings

JobKind = Literal["run", "pretrain", "repeat"]
"""What made the folder: `tbsearch run`, `tbsearch pretrain`, or one search of an audit."""
_YAML_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
"""PyYAML's faster loader, which is written in C, if the installation has it."""


class DataRecord(Record):
    """The source, digests and size of a run's dataset."""

    manifest: str
    fingerprint: str
    """One digest of the whole dataset. A resumed run must find the same."""
    digests: dict[str, str]
    """A digest of the audio and of each column, so that a change can be named."""
    patients: int
    positive: int
    """The number of patients who are positive, at any of their visits."""
    clips: int
    skipped: int
    """The number of the manifest's rows that were left out."""


class BranchRecord(Record):
    """One branch of the search space, as it is stored."""

    path: list[list[str | int]]
    """The space's forks that lead to this branch, outermost first, as [name, option taken]."""
    keys: dict[str, Any]
    """The values that each searchable key may take (its domain), as a space file writes them."""
    in_portfolio: bool = False
    """Whether it is in the portfolio: the fixed configurations that are tried before sampling."""
    requested: bool = False
    """Whether the user named or added its model, so that it is tried even after a portfolio."""

    @property
    def ranges(self) -> list[str]:
        """The keys that are drawn from a range of numbers."""
        return [
            key for key, domain in self.keys.items() if isinstance(domain, dict) and "low" in domain
        ]


class Extension(Record):
    """One time that a search was given a larger budget."""

    time: float
    """When the budget was raised, in seconds since 1970."""
    changes: dict[str, list[Any]]
    """For each key that was changed, [old value, new value]."""
    after_test: bool
    """Whether the winners had already been fixed, so that their test results count as seen."""


class RunConfig(FileRecord):
    """`config.yaml`: a job's settings, space, data and package versions."""

    FORMAT: ClassVar[int] = 4

    job: JobKind
    id: str
    """A random name of the job, by which its MLflow runs and checkpoints in `storage` are found."""
    started: float
    synthetic: bool
    data: DataRecord
    inputs: dict[str, str]
    """A digest of each other input, such as the splits, under the name that errors give it."""
    space: str
    """The name of the search space."""
    settings: dict[str, Any]
    """The settings as plain values, which `checksum` covers. `parsed_settings` has them typed."""
    branches: list[BranchRecord]
    start: list[dict[str, Any]] = Field(default_factory=list)
    """The configurations with which sampling begins."""
    import_paths: list[str]
    """The folders in which a user's own classes are looked for."""
    pinned: dict[str, Any]
    """The user's keys that replace those of the winners that a forward search starts from."""
    notes: list[str] = Field(default_factory=list)
    """Warnings of how keys were read, and of branches that this machine could not run."""
    left_out: list[str] = Field(default_factory=list)
    """More warnings of dropped branches, which matter only if the budget exceeds the portfolio."""
    extensions: list[Extension]
    tracking_uri: str
    """The MLflow store in use when the job began, without any user name or password."""
    versions: dict[str, str | None]
    """The versions of Python and of the main packages. None stands for one that is missing."""
    sampler: str | None = None
    """How a search proposes configurations, such as `grid` or `tpe`."""
    trials: int | None = None
    """The number of trials per outer fold."""
    portfolio: int | None = None
    """How many of those trials come from the portfolio. Formats 1 to 3 do not record it."""
    final_fold: int | None = None
    """The fold number that the journal gives the search on all patients, if there is one."""
    begun_in_format: int = 2
    """The format when the job began, or 2 for any earlier. A resumed job trains as it did then."""
    checksum: str = ""
    """A short digest of each thing that decides the results, so that an edit can be named."""

    @property
    def parsed_settings(self) -> Settings:
        """The run's settings as a typed object."""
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
        """Write the record as YAML, with each innermost list or mapping on one line."""
        text = yaml.safe_dump(
            self.to_dict(), sort_keys=False, allow_unicode=True, default_flow_style=None
        )
        write_atomically(path, text)

    @staticmethod
    def parse(text: str) -> Any:
        return yaml.load(text, _YAML_LOADER)
