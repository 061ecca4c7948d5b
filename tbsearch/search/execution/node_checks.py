"""Runs the checks of `tbsearch doctor` on every node and every free card (GPU), side by side."""

from contextlib import ExitStack
from typing import Any

import ray
from ray import cloudpickle
from ray.util import placement_group, remove_placement_group

from tbsearch.base.progress import Listener, SaysOnce
from tbsearch.base.versions import versions
from tbsearch.errors import pluralize
from tbsearch.features.encoders.interface import AudioEncoder
from tbsearch.search.checkup import Finding, check_device, check_node
from tbsearch.search.execution.autoscaler import alive_nodes, launchable
from tbsearch.search.execution.cards import reserve_free_cards
from tbsearch.search.execution.remote_calls import NODE_LABEL, here, result_of, start
from tbsearch.search.execution.storage import STORAGE_HINT, CheckpointStore, StorageError
from tbsearch.search.execution.waiting import Wait
from tbsearch.search.training.machine_faults import Place
from trainables.catalogue import extend_import_path

_SECONDS_FOR_A_CHECK = 300
"""A check that has not answered after a wait this long counts as failed."""
_SECONDS_BETWEEN_LOOKS = 5
Findings = dict[Place, list[Finding]]


def check_every_node(
    store: CheckpointStore, encoder: AudioEncoder | None, paths: tuple[str, ...], uses_cards: bool
) -> Findings:
    """Return what was found on each node that is up, and on each of its cards.

    `paths` are the folders in which users' own classes are looked for. Without `uses_cards`, the
    networks are checked on the CPUs.
    """
    findings: Findings = {}
    tasks = []  # Each check's node, and its Ray task.
    # Ray passes a task the bytes behind this reference, which the task then unpickles itself.
    pickled_encoder = ray.put(cloudpickle.dumps(encoder))
    with ExitStack() as reservations:
        for node in alive_nodes():
            place = Place(node["NodeID"], node["NodeManagerAddress"])
            findings[place] = []
            on_node = {"num_cpus": 0, "label_selector": {NODE_LABEL: place.node}}
            tasks.append((place, start(_check_node, versions(), store, **on_node)))
            card_count = int(node["Resources"].get("GPU", 0)) if uses_cards else 0
            cards = reserve_free_cards(place.node, card_count)
            for card in cards:
                reservations.callback(card.release)
                tasks.append((place, start(_check_device, pickled_encoder, paths, **card.options)))
            # Without a card, the CPU is checked, unless the node offers no cores to trials.
            if not cards and node["Resources"].get("CPU"):
                tasks.append((place, start(_check_device, pickled_encoder, paths, **on_node)))
            busy = card_count - len(cards)
            if busy:
                text = f"Other jobs are using {pluralize(busy, 'GPU')}. Check those when they end."
                findings[place].append(Finding("warning", text))
        for place, task in tasks:
            # A check on a card says which card that was, since Ray chose it.
            checked_place, new_findings = _outcome(task, place)
            findings.setdefault(checked_place, []).extend(new_findings)
    places = sorted(findings, key=lambda place: (place.address, place.card or ""))
    return {place: findings[place] for place in places}


def absent_kinds() -> list[dict[str, float]]:
    """Return the kinds of worker, with or without GPUs, that could be launched but are not up.

    Each kind is given as a request for resources that would make the autoscaler start one.
    """
    resources_up = ray.cluster_resources()
    shapes = [shape for shape, _ in launchable()]
    absent: list[dict[str, float]] = []
    if not resources_up.get("CPU") and any(not shape.get("GPU") for shape in shapes):
        absent.append({"CPU": 1})
    if not resources_up.get("GPU") and any(shape.get("GPU") for shape in shapes):
        absent.append({"CPU": 1, "GPU": 1})
    return absent


def start_workers(listener: Listener) -> None:
    """Have the autoscaler start a worker of each absent kind, and wait until all are up."""
    with ExitStack() as requests:
        for needs in absent_kinds():
            group = placement_group([needs])
            requests.callback(remove_placement_group, group)
            wait = Wait(SaysOnce(listener))
            while not group.wait(_SECONDS_BETWEEN_LOOKS):
                wait.go_on(needs, is_node_up=False)


def _check_node(
    drivers_versions: dict[str, str | None], store: CheckpointStore
) -> tuple[Place, list[Finding]]:
    """Check the node that this runs on, and its access to the store. Return it and the findings."""
    findings = check_node(drivers_versions)
    try:
        store.require()
        findings.append(Finding("ok", f"It can write checkpoints to {store.location}"))
    except StorageError as error:
        findings.append(Finding("failed", f"{error}. {STORAGE_HINT}"))
    return here(), findings


def _check_device(pickled_encoder: bytes, paths: tuple[str, ...]) -> tuple[Place, list[Finding]]:
    """Check this task's card, or else the CPU. Return where that is, and the findings."""
    extend_import_path(paths)  # Before unpickling, which may need a user's module.
    place = here()
    on_card = place.card is not None
    encoder = cloudpickle.loads(pickled_encoder) if on_card else None
    return place, check_device(on_card, encoder)


def _outcome(task: Any, node: Place) -> tuple[Place, list[Finding]]:
    """Return where a check ran and what it found, or a failure on `node` if it could not run."""
    try:
        outcome: tuple[Place, list[Finding]] = result_of(task, _SECONDS_FOR_A_CHECK)
    except Exception as error:
        # The text may be a whole traceback, whose last line is the error itself.
        _, _, last_line = str(error).strip().rpartition("\n")
        reason = last_line or type(error).__name__
        remedy = "See Ray's logs and nvidia-smi there, and whether tbsearch is installed."
        return node, [Finding("failed", f"A check could not be run: {reason}. {remedy}")]
    return outcome
