"""Finishes a job that was stopped."""

from pathlib import Path

from tbsearch.progress import Watcher
from tbsearch.results.folder import RunFolder
from tbsearch.results.result import Result
from tbsearch.workflow.pretrain import resume_pretraining
from tbsearch.workflow.record import read_configuration
from tbsearch.workflow.search import resume_search


def resume_job(path: Path, watcher: Watcher) -> Result | Path:
    folder = RunFolder(path.absolute())
    configuration = read_configuration(folder)
    with folder.owned():
        if folder.read_config()["job"] == "pretrain":
            return resume_pretraining(configuration, folder, watcher)
        return resume_search(configuration, folder, watcher)
