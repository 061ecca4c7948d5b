"""Tells a fault of a machine from a fault of the job that ran on it."""

import errno
import re
from dataclasses import dataclass, replace
from typing import Literal

from trainables.devices import admits_one_process, shows_a_bad_card, spoils_the_process

FaultKind = Literal["card", "unshared", "process", "package", "node"]
"""What is wrong with a machine.

- `card`: a GPU is broken, or other programs have filled its memory.
- `unshared`: a GPU admits only one process, so trials cannot share it.
- `process`: after a CUDA error, this process can no longer use its GPU.
- `package`: a package or a shared library is missing.
- `node`: any other fault of a node, such as a full disk.
"""
MISSING_PACKAGE = re.compile(r"No module named '?([\w.]+)'?|\S+: cannot open shared object file")
"""Matches the error for a missing Python module, whose name is group 1, or a missing library."""


@dataclass(frozen=True)
class Place:
    """A node, or one card of it."""

    node: str
    """Ray's id of the node."""
    address: str
    card: str | None = None
    """Ray's id of a GPU on the node, or None for the whole node."""

    def __str__(self) -> str:
        node = f"the node {self.address}"
        return node if self.card is None else f"GPU {self.card} of {node}"

    @property
    def whole_node(self) -> "Place":
        return replace(self, card=None)


@dataclass(frozen=True)
class MachineFault:
    """An error that the same job might not meet in another place."""

    kind: FaultKind
    place: Place
    cause: str
    """The error's text, for messages to the user."""


def machine_fault(error: Exception, place: Place, share: float) -> MachineFault | None:
    """Return the fault that an error shows, if any. The process had this `share` of its card."""
    first_line = str(error).partition("\n")[0]
    # A card that turns a process away is `unshared` only if trials were sharing it. If the process
    # was meant to have it all, the same error counts as a bad card.
    if place.card is not None and share < 1 and admits_one_process(error):
        return MachineFault("unshared", place, first_line)
    if place.card is not None and shows_a_bad_card(error, share):
        return MachineFault("card", place, first_line)
    if place.card is not None and spoils_the_process(error):
        return MachineFault("process", place, first_line)
    if isinstance(error, ImportError) and MISSING_PACKAGE.search(first_line):
        return MachineFault("package", place.whole_node, first_line)
    # These codes are for a full disk, an exceeded disk quota and a failed read or write.
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EIO):
        return MachineFault("node", place.whole_node, first_line)
    return None


def cannot_drive_warning(place: Place, problem: str) -> str:
    """Return the warning for GPUs that torch cannot use. `problem` comes from `cuda_problem`."""
    return (
        f"torch cannot use the GPUs of {place.whole_node}, so a trial there runs on one core. "
        f"{problem} Until that is mended, resources.gpu=0 uses every core."
    )
