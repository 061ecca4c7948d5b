"""Development rows whose clips have a label for each frame."""

from collections.abc import Sequence
from dataclasses import dataclass

from tbsearch.protocol.development import DevelopmentRows
from tbsearch.stats.events import frame_labels
from trainables.examples import Array, Clips, FrameExamples


@dataclass(frozen=True)
class MarkedRows(DevelopmentRows):
    """Development rows with their marked coughs, from which frames of any step can be labelled."""

    events: Sequence[Array]
    """Each clip's coughs, as (start, end) in seconds from the clip's start."""

    def examples(self, clips: Clips, step: float) -> FrameExamples:
        """Label each frame of these rows' clips, whose frames are `step` seconds apart."""
        labels_of_frames = [
            frame_labels(spans, len(clip), step)
            for spans, clip in zip(self.events, clips, strict=True)
        ]
        return FrameExamples(clips, self.labels, self.patients, labels_of_frames)
