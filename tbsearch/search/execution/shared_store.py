"""Checks that every node of a cluster reaches the checkpoint store."""

import ray

from tbsearch.errors import InputError
from tbsearch.search.execution.autoscaler import alive_nodes, cluster_file
from tbsearch.search.execution.remote_calls import NODE_LABEL, here, result_of, start
from tbsearch.search.execution.storage import STORAGE_HINT, CheckpointStore, StorageError

_SECONDS_FOR_A_PROBE = 120


def require_shared(store: CheckpointStore, chosen: bool) -> None:
    """Create the checkpoint store, and raise `InputError` unless every node can see it.

    `chosen` says whether the user named the store, with `storage`. Otherwise it is in the run's
    folder. Every worker also checks the store before its first trial, which covers the nodes that
    join later.
    """
    try:
        store.create()
    except StorageError as error:
        raise InputError(f"{error}\n{STORAGE_HINT}") from None
    if not ray.is_initialized():  # No cluster was joined, so there is only this machine.
        return
    other_nodes = [node for node in alive_nodes() if node["NodeID"] != here().node]
    # An autoscaler will add workers, but none is up to show that it sees the run's folder. The user
    # must then name a store.
    if not (other_nodes or chosen) and cluster_file() is not None:
        raise InputError(f"This cluster's workers are yet to start.\n{STORAGE_HINT}")
    probes = [
        start(store.require_seen, num_cpus=0, label_selector={NODE_LABEL: node["NodeID"]})
        for node in other_nodes
    ]
    for node, probe in zip(other_nodes, probes, strict=True):
        try:
            result_of(probe, _SECONDS_FOR_A_PROBE)
        except StorageError as error:
            address = node["NodeManagerAddress"]
            raise InputError(f"On the node {address}, {error}.\n{STORAGE_HINT}") from None
        except Exception:
            # The check itself could not run, which says nothing of the store. If the node is
            # faulty, its first trial will show that, and the node will get no more work.
            continue
