"""Checks that every node of a cluster reaches the checkpoint store."""

import ray

from tbsearch.errors import InputError
from tbsearch.search.execution.autoscaler import alive_nodes, cluster_file
from tbsearch.search.execution.remote_calls import NODE_LABEL, here, result_of, start
from tbsearch.search.execution.storage import STORAGE_HINT, CheckpointStore, StorageError

_SECONDS_FOR_A_PROBE = 120


def require_shared(store: CheckpointStore, chosen: bool) -> None:
    """Create the checkpoint store, and raise `InputError` unless every node can see it.

    `chosen` says whether the user named the store. A node that joins later checks the store before
    its first trial. So does a node whose check fails here for another reason, and it is set aside
    then if it is faulty.
    """
    try:
        store.create()
    except StorageError as error:
        raise InputError(f"{error}\n{STORAGE_HINT}") from None
    if not ray.is_initialized():
        return
    other_nodes = [node for node in alive_nodes() if node["NodeID"] != here().node]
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
            continue
