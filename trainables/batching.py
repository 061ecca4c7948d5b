"""Helpers for a network of your own. They are defined in `trainables.batches.batching`.

Users' networks import them from here, so this module must stay.
"""

from trainables.batches.batching import (
    GroupCost,
    fit_length,
    frame_places,
    full_precision,
    pad,
    send,
    valid_frames,
)

__all__ = [
    "GroupCost",
    "fit_length",
    "frame_places",
    "full_precision",
    "pad",
    "send",
    "valid_frames",
]
