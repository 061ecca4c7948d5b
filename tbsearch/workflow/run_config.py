"""Begins a run folder, and checks on resuming that nothing has changed since."""

import platform
import time
import uuid
from pathlib import Path

from tbsearch.base.files import digest
from tbsearch.base.versions import versions
from tbsearch.config.options import flatten
from tbsearch.data.dataset import Dataset
from tbsearch.errors import InputError
from tbsearch.results.config import DataRecord, JobKind, RunConfig
from tbsearch.results.folder import RunFolder
from tbsearch.results.tracking import tracking_uri
from tbsearch.search.execution.shared_store import require_shared
from tbsearch.search.execution.storage import CheckpointStore
from tbsearch.spaces.configuration import Configuration

INPUT_KEYS = (
    "data.manifest",
    "data.labels",
    "data.embeddings",
    "folds.file",
    "pretrain.data",
    "pretrain.weights",
    "sfs.start",
)
"""The keys that give the paths of a run's inputs.

A resumed run may be given new paths, since it checks the files' contents against stored digests.
"""
FREE_KEYS = (
    *INPUT_KEYS,
    "storage",
    "search.parallel",
    "search.checkpoint_seconds",
    "resources.",
    "cache.",
    "mlflow.",
    "report.",
)
"""The prefixes of the keys that decide no result, and so may change when a run is resumed."""
_CHECKSUM_LENGTH = 6
"""The characters that are kept of each digest in the checksums of `config.yaml`."""


def new_folder(configuration: Configuration) -> RunFolder:
    """Return the unused folder for a new run. Nothing is made until its input has been checked."""
    path = configuration.settings.out
    if path is None:
        # The random ending keeps apart runs that begin in the same second.
        stamp = f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:4]}"
        path = Path("runs", f"{configuration.name}-{stamp}").absolute()
    # Ray unpacks a submitted job's working directory under a temporary folder of this name.
    if "runtime_resources" in path.parts:
        raise InputError(
            f"{path} is in a Ray job's working directory, which Ray deletes. Submit the job "
            "without --working-dir, and begin its command with cd and a folder that lasts."
        )
    folder = RunFolder(path)
    folder.refuse_if_used()
    return folder


def new_config(
    job: JobKind, configuration: Configuration, dataset: Dataset, inputs: dict[str, str]
) -> RunConfig:
    """Return the content of a new run's `config.yaml`. `inputs` has the digests of its inputs."""
    return RunConfig(
        job=job,
        id=uuid.uuid4().hex,
        started=time.time(),
        synthetic=dataset.synthetic,
        data=_data_record(dataset),
        inputs=inputs,
        **configuration.config_fields(),
        extensions=[],
        tracking_uri=tracking_uri(public=True),  # MLflow's address, without any credentials.
        versions={"python": platform.python_version()} | versions(),
    )


def write_config(folder: RunFolder, config: RunConfig) -> None:
    """Write `config.yaml`, with checksums that reveal a later edit."""
    checksum = " ".join(f"{key}={value}" for key, value in _checksums(config).items())
    config.model_copy(update={"checksum": checksum}).write(folder.config)


def open_store(
    configuration: Configuration, folder: RunFolder, config: RunConfig
) -> CheckpointStore:
    """Create the run's checkpoint store, and check that every node can use it."""
    store = CheckpointStore.of_run(configuration.settings.storage, config.id, folder.scratch)
    try:
        require_shared(store, chosen=configuration.settings.storage is not None)
    except InputError:
        if not folder.config.exists():  # A run that has begun keeps its checkpoints.
            store.destroy()
        raise
    return store


def read_configuration(folder: RunFolder) -> Configuration:
    """Return a run's stored configuration. Raise `InputError` if `config.yaml` was edited."""
    config = folder.read_config()
    before = dict(pair.split("=") for pair in config.checksum.split())
    now = _checksums(config)
    if edited := _differing_keys(before, now):
        raise InputError(
            f"{folder.config} was edited: {', '.join(edited)} changed. A run must finish under the "
            f"settings that it began with. To extend it: tbsearch resume {folder.path} "
            "search.trials=N"
        )
    return Configuration.from_config(config)


def refuse_changed_data(folder: RunFolder, dataset: Dataset) -> None:
    """Raise `InputError`, saying what changed, unless the run began with this dataset."""
    before = folder.read_config().data
    now = _data_record(dataset)
    if before.fingerprint == now.fingerprint:
        return
    changes = []
    for counted in ("patients", "positive", "clips"):
        old = getattr(before, counted)
        new = getattr(now, counted)
        if old != new:
            changes.append(f"{counted} went from {old} to {new}")
    # With another number of clips every part would differ, so naming the parts would tell nothing.
    if before.clips == now.clips:
        for part in _differing_keys(before.digests, now.digests):
            changes.append(f"the {part} changed")
    remedy = ""
    if now.patients > before.patients and folder.splits.exists():
        remedy = (
            f". A cohort that has grown needs a new run. With folds.file={folder.splits}, that "
            "keeps these patients in their folds, and can be compared with this one."
        )
    raise InputError(
        f"{dataset.source} has changed since {folder.path} began: {', '.join(changes)}{remedy}"
    )


def refuse_changed_inputs(folder: RunFolder, inputs: dict[str, str]) -> None:
    """Raise `InputError` if a digest in `inputs` differs from the one that the run began with."""
    before = folder.read_config().inputs
    if changed := _differing_keys(before, inputs):
        raise InputError(f"The {changed[0]} changed after {folder.path} began")


def _differing_keys(before: dict[str, str], now: dict[str, str]) -> list[str]:
    """Return the keys whose digests differ, or that only one side has."""
    return [key for key in before | now if before.get(key) != now.get(key)]


def _data_record(dataset: Dataset) -> DataRecord:
    return DataRecord(
        manifest=str(dataset.source),
        fingerprint=dataset.fingerprint,
        digests=dataset.digests,
        patients=len(dataset.patients),
        # A patient without a label, as in pre-training, has -1 and must count as 0.
        positive=int(dataset.patients["label"].clip(0).sum()),
        clips=len(dataset.clips),
        skipped=len(dataset.skipped),
    )


def _checksums(config: RunConfig) -> dict[str, str]:
    """Return a short digest of each thing that decides a run's results."""
    settings = flatten(config.settings)
    values = {key: value for key, value in settings.items() if not key.startswith(FREE_KEYS)}
    # A searchable key's value is the list of its domains, one from each branch that has the key.
    for branch in config.branches:
        for key, domain in branch.keys.items():
            values.setdefault(key, []).append(domain)
    values |= config.model_dump(include={"pinned", "inputs", "extensions"})
    if config.start:  # A run from before spaces had `start` has no checksum of it.
        values["start"] = config.start
    values["fingerprint"] = config.data.fingerprint
    return {key: digest(value)[:_CHECKSUM_LENGTH] for key, value in values.items()}
