"""`tbsearch doctor`: whether a search can run on this machine or cluster, and what to mend.

The driver is the process of the command itself. A node is a machine of the cluster, and a card is
a GPU.
"""

import uuid
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from tbsearch.base.files import write_atomically
from tbsearch.base.progress import Listener
from tbsearch.config.options import parse
from tbsearch.config.settings import Section
from tbsearch.errors import InputError
from tbsearch.features.encoders.interface import AudioEncoder
from tbsearch.features.encoders.loading import load_encoder
from tbsearch.search.checkup import Finding
from tbsearch.search.execution.node_checks import absent_kinds, check_every_node, start_workers
from tbsearch.search.execution.runtime import any_ray, refuse_windows
from tbsearch.search.execution.storage import STORAGE_HINT, CheckpointStore, StorageError
from tbsearch.search.training.published import PublishedWeights
from tbsearch.spaces.configuration import Configuration, configure


class _DoctorOptions(Section):
    """The key that `doctor` takes besides those of a run."""

    start: bool = False
    """Whether to have the cluster start one worker of each kind that is not up, to check it."""


def doctor(space: Path, keys: dict[str, Any], listener: Listener) -> dict[str, list[Finding]]:
    """Check what a run of this space with these keys would need. Return the findings by place."""
    refuse_windows()
    options = parse(_DoctorOptions, {"start": keys.get("start", False)})
    run_keys = {key: value for key, value in keys.items() if key != "start"}
    configuration = configure(space, run_keys)
    settings = configuration.settings
    encoder, on_driver = _check_weights(configuration)
    on_driver.append(_check_cache(settings.cache.dir))
    # A throwaway checkpoint store shows whether every node can use a run's storage.
    name = f"tbsearch-doctor-{uuid.uuid4().hex[:8]}"
    store = CheckpointStore(settings.storage or str(Path.cwd()), name)
    with ExitStack() as stack:
        stack.callback(store.destroy)
        try:
            store.create()
        except StorageError as error:
            return {"the driver": [*on_driver, Finding("failed", f"{error}. {STORAGE_HINT}")]}
        stack.enter_context(any_ray(configuration, listener))
        if options.start:
            start_workers(listener)
        elif absent_kinds():
            text = "Some kinds of worker are not up. start=true starts one of each, and checks it."
            on_driver.append(Finding("warning", text))
        listener.note("Checking each node and card, which takes about a minute.")
        uses_cards = settings.resources.gpu > 0
        on_nodes = check_every_node(store, encoder, configuration.import_paths, uses_cards)
    findings = {"the driver": on_driver}
    for place, node_findings in on_nodes.items():
        # A node is named by its address, so nodes that share one also share an entry.
        findings.setdefault(str(place), []).extend(node_findings)
    return findings


def _check_weights(configuration: Configuration) -> tuple[AudioEncoder | None, list[Finding]]:
    """Load the space's encoders and published weights as a run does.

    The last encoder that was loaded is returned with the findings, to be tried on each node. Only
    the driver has to load weights, because it sends them to the workers.
    """
    findings = [Finding("warning", note) for note in configuration.notes]
    # Each pair is the values of `features.encoder` and `features.pad`.
    sources: set[tuple[str, bool]] = set()
    for branch in configuration.space.branches:
        if branch.fixed("features.kind") == "embedding" and "features.encoder" in branch.domains:
            for name in branch.domains["features.encoder"].boundary_values:
                sources.add((str(name), branch.fixed("features.pad", default=True)))
    encoder = None
    weights = PublishedWeights(configuration.begun_in_format)
    try:
        for source, pad in sorted(sources):
            encoder = load_encoder(source, pad)
            findings.append(Finding("ok", f"The encoder {source} is loaded"))
        weights.require(configuration.space)
    except InputError as error:
        findings.append(Finding("failed", str(error)))
    if weights.fingerprint:  # It is empty if no published weights were loaded.
        findings.append(Finding("ok", f"The published weights of {configuration.name} are loaded"))
    return encoder, findings


def _check_cache(folder: Path) -> Finding:
    """Find out whether the cache's folder can be written, by writing a file there."""
    probe = folder / f"probe-{uuid.uuid4().hex}"
    try:
        write_atomically(probe, b"probe")
        probe.unlink()
    except OSError as error:
        text = f"{folder} cannot be written: {error.strerror}. Give another cache.dir."
        return Finding("failed", text)
    return Finding("ok", f"Features can be cached in {folder}")
