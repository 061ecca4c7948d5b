"""The calls by which the mirror logs to any MLflow store, through MLflow's own client."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

Metric = tuple[str, float, int, int]
"""A name, a value, a time in milliseconds and a step."""


class MlflowWriter:
    """Writes to the store at a tracking URI. MLflow is imported only when it is first needed."""

    def __init__(self, uri: str) -> None:
        self.uri = uri

    @cached_property
    def client(self) -> Any:
        from mlflow import MlflowClient

        return MlflowClient(self.uri)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Make the block's writes together, if the store can."""
        yield

    def experiment(self, name: str) -> tuple[str, str] | None:
        """Return an experiment's id and lifecycle stage, or None if there is no such name."""
        found = self.client.get_experiment_by_name(name)
        return (found.experiment_id, found.lifecycle_stage) if found else None

    def create_experiment(self, name: str, artifacts: str | None) -> str:
        return str(self.client.create_experiment(name, artifacts))

    def tag_experiment(self, experiment: str, name: str, value: str) -> None:
        self.client.set_experiment_tag(experiment, name, value)

    def runs(self, experiment: str, tag: str, value: str) -> dict[str, dict[str, str]]:
        """Return the tags, by run id, of every run that has this tag and is not deleted."""
        found, token = dict[str, dict[str, str]](), None
        while True:
            search = f"tags.`{tag}` = '{value}'"
            page = self.client.search_runs([experiment], search, page_token=token)
            found |= {run.info.run_id: run.data.tags for run in page}
            if not (token := page.token):
                return found

    def create_run(self, experiment: str, name: str, started: int, tags: dict[str, str]) -> str:
        return str(self.client.create_run(experiment, started, tags, name).info.run_id)

    def log(
        self,
        run: str,
        metrics: Iterable[Metric],
        params: Mapping[str, str],
        tags: Mapping[str, str],
    ) -> None:
        from mlflow import entities

        self.client.log_batch(
            run,
            [entities.Metric(*metric) for metric in metrics],
            [entities.Param(*param) for param in params.items()],
            [entities.RunTag(*tag) for tag in tags.items()],
        )

    def delete_tag(self, run: str, name: str) -> None:
        self.client.delete_tag(run, name)

    def set_status(self, run: str, status: str, ended: int) -> None:
        if status == "RUNNING":
            self.client.update_run(run, status)
        else:
            self.client.set_terminated(run, status, ended)

    def upload(self, run: str, path: Path) -> None:
        """Add a file or a folder to a run's artifacts."""
        if path.is_dir():
            self.client.log_artifacts(run, str(path), path.name)
        else:
            self.client.log_artifact(run, str(path))
