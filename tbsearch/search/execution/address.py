"""Finds the cluster to join. It does not import Ray, which must wait for the answer."""

import os
import socket
import sys
from pathlib import Path

from tbsearch.errors import InputError


def cluster_address() -> str | None:
    """Return the address of the cluster to join, or None to run on this machine alone.

    That is `RAY_ADDRESS`, or else the cluster that `ray start` or `ray up` left running here.
    """
    if given := os.environ.get("RAY_ADDRESS"):
        if given == "local":
            return None
        if "://" in given:
            raise InputError(
                f"RAY_ADDRESS={given} is for clients. Run tbsearch on a node of the cluster, or "
                "send it there with: ray job submit -- tbsearch run ..."
            )
        if given != "auto" and not _answers(given):
            raise InputError(f"RAY_ADDRESS={given} does not answer. Unset it to run here alone.")
        return given
    left = last_started_address()
    return left if left and _answers(left) else None


def last_started_address() -> str | None:
    """Return the address that `ray start` or `ray up` last recorded on this machine."""
    try:
        file = temporary_folder() / "ray" / "ray_current_cluster"
        return file.read_text("utf-8").strip() or None
    except OSError:  # There is none, or it is another user's.
        return None


def temporary_folder() -> Path:
    """Return the folder in which Ray makes its own. A test holds this to Ray's rule."""
    default = os.environ.get("TMPDIR") if sys.platform == "linux" else None
    return Path(os.environ.get("RAY_TMPDIR") or default or "/tmp").absolute()


def _answers(address: str) -> bool:
    """Return whether `host:port` accepts a connection. Ray itself would retry for many minutes."""
    host, _, port = address.rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=5).close()
    except (OSError, ValueError, OverflowError):
        return False
    return True
