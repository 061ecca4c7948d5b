"""Finds the cluster to join.

This module must not import Ray, because `import_ray` needs its answer before Ray is imported.
"""

import os
import socket
import sys
from pathlib import Path

from tbsearch.errors import InputError

_SECONDS_TO_CONNECT = 5


def cluster_address() -> str | None:
    """Return the address of the cluster to join, or None to run on this machine alone.

    That is `RAY_ADDRESS`, or else the cluster that `ray start` or `ray up` left running here.
    """
    if address := os.environ.get("RAY_ADDRESS"):
        if address == "local":  # This is Ray's word for starting a new Ray on this machine.
            return None
        if "://" in address:  # Such as ray://HOST, by which Ray Client works from outside.
            raise InputError(
                f"RAY_ADDRESS={address} is for clients. Run tbsearch on a node of the cluster, or "
                "send it there with: ray job submit -- tbsearch run ..."
            )
        # "auto" names no host to try. Ray looks for the cluster itself.
        if address != "auto" and not _answers(address):
            raise InputError(f"RAY_ADDRESS={address} does not answer. Unset it to run here alone.")
        return address
    recorded = last_started_address()
    if recorded and _answers(recorded):  # The record can outlive its cluster.
        return recorded
    return None


def last_started_address() -> str | None:
    """Return the address that `ray start` or `ray up` last recorded on this machine."""
    try:
        file = temporary_folder() / "ray" / "ray_current_cluster"
        return file.read_text("utf-8").strip() or None
    except OSError:  # There is no such file, or it is another user's.
        return None


def temporary_folder() -> Path:
    """Return the parent of Ray's temporary folder. A test checks that Ray follows the same rule."""
    default = os.environ.get("TMPDIR") if sys.platform == "linux" else None
    return Path(os.environ.get("RAY_TMPDIR") or default or "/tmp").absolute()


def _answers(address: str) -> bool:
    """Return whether `host:port` accepts a connection. Ray itself would retry for many minutes."""
    host, _, port = address.rpartition(":")
    try:
        # An IPv6 host is written in brackets. A malformed port raises one of the last two errors.
        socket.create_connection((host.strip("[]"), int(port)), timeout=_SECONDS_TO_CONNECT).close()
    except (OSError, ValueError, OverflowError):
        return False
    return True
