from pathlib import Path

import numpy as np

from tbsearch.data.cache import ArrayCache
from tbsearch.features import extraction
from tbsearch.features.alterations import ORIGINAL, ClipVersion, Noise, Shift, Speed
from tbsearch.features.config import FeatureConfig
from tbsearch.features.extraction import Extractor, request_digest
from tbsearch.features.frontends import compute_each
from tests.helpers import SMALL_FEATURES, open_dataset


def test_features_are_computed_once_and_again_only_if_their_entry_is_torn(cohort, monkeypatch):
    clips, calls = open_dataset(cohort).clips, []
    monkeypatch.setattr(
        extraction, "compute_each", lambda *a: calls.extend(a[0]) or compute_each(*a)
    )
    requests = [(FeatureConfig(**SMALL_FEATURES | {"size": n}), ORIGINAL) for n in (8, 12)]
    Extractor(clips, ArrayCache(Path("cache"), 1e9)).prefetch(requests)
    extractor = Extractor(clips, ArrayCache(Path("cache"), 1e9))
    first = extractor.features(requests[0])
    assert len(calls) == len(clips)
    for damage in (lambda data: data[:-9], lambda data: data[:-9] + b"\x55" * 9):
        for entry in Path("cache").rglob("*.entry"):
            entry.write_bytes(damage(entry.read_bytes()))
        again = Extractor(clips, ArrayCache(Path("cache"), 1e9)).features(requests[0])
        assert all(map(np.array_equal, first, again))
    assert len(calls) == 3 * len(clips)


def test_a_cache_key_names_only_the_alterations_in_use():
    """A key that changed here would make every user compute their features again."""
    assert ORIGINAL.identity() == [[], 0]
    assert ClipVersion((Speed(0.9),)).identity() == [[("Speed", {"factor": 0.9})], 0]
    versions = [
        ORIGINAL,
        *(ClipVersion((kind(0.5),)) for kind in (Speed, Shift, Noise)),
        ClipVersion((Noise(0.5),), draw=1),
    ]
    assert len({request_digest((FeatureConfig(), version)) for version in versions}) == 5
