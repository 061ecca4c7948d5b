"""`config.yaml`: what a run was asked to do, and on what."""

import platform
import time
import uuid
from importlib import metadata
from pathlib import Path
from typing import Any

import yaml

from tbsearch.data.dataset import Dataset
from tbsearch.errors import InputError
from tbsearch.files import digest, write_atomically
from tbsearch.results.folder import FORMAT, RunFolder
from tbsearch.results.tracking import tracking_uri
from tbsearch.search.configuration import Configuration

_PACKAGES = ("tbsearch", "ray", "optuna", "torch", "numpy", "scipy", "scikit-learn", "mlflow")


def new_folder(configuration: Configuration) -> RunFolder:
    """Where the run will go. Nothing is made until its input has been checked."""
    path = configuration.settings.out
    if path is None:
        stamp = f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:4]}"
        path = Path("runs", f"{configuration.name}-{stamp}").absolute()
    folder = RunFolder(path)
    folder.refuse_if_used()
    return folder


def write_config(
    folder: RunFolder,
    job: str,
    configuration: Configuration,
    dataset: Dataset,
    inputs: dict[str, str],
) -> None:
    """`inputs` has a digest of everything besides the dataset that the job reads."""
    content = {
        "format": FORMAT,
        "job": job,
        "id": uuid.uuid4().hex,
        "started": time.time(),
        "synthetic": dataset.synthetic,
        "data": _described(dataset),
        "inputs": inputs,
        **configuration.written(),
        "tracking_uri": tracking_uri(public=True),
        "versions": {"python": platform.python_version()} | {p: _version(p) for p in _PACKAGES},
    }
    content["checksum"] = _checksum(content)
    text = yaml.safe_dump(content, sort_keys=False, allow_unicode=True, default_flow_style=None)
    write_atomically(folder.config, text)


def read_configuration(folder: RunFolder) -> Configuration:
    content = folder.read_config()
    if content["checksum"] != _checksum(content):
        raise InputError(
            f"{folder.config} was edited. A run must finish under the settings that it began with; "
            "only data, search.parallel, resources and cache may change."
        )
    return Configuration.from_written(content)


def refuse_changed_data(folder: RunFolder, dataset: Dataset, inputs: dict[str, str]) -> None:
    config = folder.read_config()
    before, now = config["data"], _described(dataset)
    if before["fingerprint"] != now["fingerprint"]:
        counts = [k for k in ("patients", "positive", "clips") if before[k] != now[k]]
        changes = ", ".join(f"{k} went from {before[k]} to {now[k]}" for k in counts)
        raise InputError(
            f"{dataset.source} has changed since {folder.path} began: "
            f"{changes or 'a cell or some audio differs'}"
        )
    for name, value in inputs.items():
        if config["inputs"].get(name) != value:
            raise InputError(f"The {name} changed after {folder.path} began")


def _described(dataset: Dataset) -> dict[str, Any]:
    return {
        "manifest": str(dataset.source),
        "fingerprint": dataset.fingerprint,
        "patients": len(dataset.patients),
        "positive": int(dataset.patients["label"].sum()),
        "clips": len(dataset.clips),
    }


def _checksum(content: dict[str, Any]) -> str:
    """Of all that decides a run's results."""
    settings = {
        k: v for k, v in content["settings"].items() if k not in ("data", "resources", "cache")
    }
    settings["search"] = {k: v for k, v in settings["search"].items() if k != "parallel"}
    return digest(settings, content["branches"], content["data"]["fingerprint"])


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
