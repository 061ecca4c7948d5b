from pathlib import Path

import numpy as np

from tbsearch.data.cache import ArrayCache
from tbsearch.features import extraction
from tbsearch.features.config import FeatureConfig, Perturbation
from tbsearch.features.extraction import Extractor
from tbsearch.features.frontends import compute_each
from tests.helpers import SMALL_FEATURES, open_dataset

AS_IT_IS = Perturbation()


def test_features_are_computed_once_and_again_only_if_their_entry_is_torn(cohort, monkeypatch):
    clips, calls = open_dataset(cohort).clips, []
    monkeypatch.setattr(
        extraction, "compute_each", lambda *a: calls.extend(a[0]) or compute_each(*a)
    )
    requests = [(FeatureConfig(**SMALL_FEATURES | {"size": n}), AS_IT_IS) for n in (8, 12)]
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
