"""Hands features to workers through Ray's object store, one copy per node.

Clips are stored in shards that are each wholly inside or wholly outside a fold's development set.
A worker gets the references of its fold's shards alone, and so cannot reach a test clip.
"""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tbsearch.features.alterations import ClipVersion
from tbsearch.features.extraction import Extractor
from tbsearch.features.frontends import Request
from tbsearch.protocol.candidate import Candidate
from tbsearch.protocol.development import DevelopmentRows, DevelopmentView
from tbsearch.protocol.partition import Development
from tbsearch.search.training.references import Put, Reference
from trainables.examples import Array, lengths_of, unpack

_SPARE_BYTES = 512 * 2**20
"""Besides the feature sets of the newest job, up to this many bytes are kept for later jobs."""


@dataclass(frozen=True)
class ViewHandle:
    """References from which a worker builds its view: a fold's development rows and features."""

    rows: Reference[DevelopmentRows]
    order: Reference[Array]
    """The indices that put the shards' clips, taken one after another, into manifest order."""
    shards: dict[ClipVersion, list[Reference[tuple[Array, Array]]]]
    """The fold's shards, for each version of the clips: the original, and any augmented ones.

    A shard is its clips' frames, end to end, and the number of frames of each clip.
    """
    step: float
    """The seconds between frames."""
    sound: str | None = None
    """The kind of sound that the candidate reads, or None for every clip."""

    def open(self) -> DevelopmentView:
        """Fetch the shards, and return the development view."""
        order = self.order.get().tolist()
        versions = {}
        for version, references in self.shards.items():
            clips = [clip for shard in references for clip in unpack(*shard.get())]
            versions[version] = [clips[index] for index in order]
        return DevelopmentView(self.rows.get(), versions, self.step, self.sound)


@dataclass(frozen=True)
class _FeatureSet:
    """A reference to each shard of one request's features, and their total size."""

    references: list[Any]
    nbytes: int


class FeatureStore:
    """Extracts each feature set when it is first needed, and stores it in shards.

    A feature set is the answer to one `Request`: one kind of features, of one version of every
    clip. `clips` is the number of clips.
    """

    def __init__(
        self, extractor: Extractor, clips: int, folds: Sequence[Development], put: Put
    ) -> None:
        self.extractor = extractor
        self.put = put
        self.audio_rates = [fold.audio_rate for fold in folds]
        """For each fold: the sample rate that `features.sample_rate=auto` stands for."""
        in_development = np.zeros((clips, len(folds)), bool)
        for number, fold in enumerate(folds):
            in_development[fold.positions, number] = True
        # A clip's pattern is its row of that table: which folds have it in their development set.
        # Clips with the same pattern form a shard, unless no fold uses them.
        patterns, pattern_of_clip = np.unique(in_development, axis=0, return_inverse=True)
        used = np.flatnonzero(patterns.any(axis=1))
        self._shards: list[Array] = [np.flatnonzero(pattern_of_clip == pattern) for pattern in used]
        """The positions of each shard's clips."""
        self._folds: list[tuple[Reference[DevelopmentRows], Reference[Array], Array]] = []
        """Each fold's `rows` and `order`, as in `ViewHandle`, and the numbers of its shards."""
        for number, fold in enumerate(folds):
            fold_shards = np.flatnonzero(patterns[used, number])
            order = np.argsort(np.concatenate([self._shards[shard] for shard in fold_shards]))
            self._folds.append((put(fold.rows), put(order), fold_shards))
        self._stored: OrderedDict[Request, _FeatureSet] = OrderedDict()
        """The feature sets in the object store, the least recently used first."""

    def view(self, fold: int, candidate: Candidate) -> ViewHandle:
        """Return a handle to the features that a candidate needs of a fold's development clips."""
        rows, order, fold_shards = self._folds[fold]
        requests = candidate.requests()
        self._make_room(keep=requests)
        shards = {}
        for request in requests:
            references = self._references(request)
            _, version = request
            shards[version] = [references[shard] for shard in fold_shards]
        return ViewHandle(rows, order, shards, candidate.features.step, candidate.sound)

    def release(self) -> None:
        """Let go of every feature set. Those that running trials use stay until they end."""
        self._stored.clear()

    def _references(self, request: Request) -> list[Any]:
        """Return a reference to each shard of a feature set, which is extracted if need be."""
        if request not in self._stored:
            clips = self.extractor.features(request)
            references = []
            for positions in self._shards:
                shard = [clips[position] for position in positions]
                references.append(self.put((np.concatenate(shard), lengths_of(shard))))
            self._stored[request] = _FeatureSet(references, sum(clip.nbytes for clip in clips))
        self._stored.move_to_end(request)
        return self._stored[request].references

    def _make_room(self, keep: list[Request]) -> None:
        """Drop the least recently used feature sets beyond `_SPARE_BYTES`, apart from `keep`.

        Ray frees a feature set once neither `_stored` nor a running trial refers to it.
        """
        spare = [request for request in self._stored if request not in keep]
        while sum(self._stored[request].nbytes for request in spare) > _SPARE_BYTES:
            del self._stored[spare.pop(0)]
