from pathlib import Path

import numpy as np

from tbsearch.config.settings import FoldSettings
from tbsearch.data.cache import ArrayCache
from tbsearch.features.config import Augmentation
from tbsearch.features.extraction import Extractor
from tbsearch.protocol.candidate import Candidate
from tbsearch.protocol.partition import development
from tbsearch.protocol.splits import make_splits
from tbsearch.search.execution.object_store import ObjectReference
from tbsearch.search.training.feature_store import FeatureStore
from tests.helpers import (
    POOLED,
    open_dataset,
)


def test_a_view_reaches_only_development_clips_and_augments_only_training_rows(cluster, cohort):
    dataset = open_dataset(cohort)
    splits, extractor = (
        make_splits(dataset, FoldSettings(repeats=2), 0),
        Extractor(dataset.clips, ArrayCache(Path("cache"), 1e9)),
    )
    params = {f"features.{k}": v for k, v in POOLED.items()} | {
        "model.name": "logistic",
        "augment.speed": True,
    }
    candidate, folds = (
        Candidate.from_params(params),
        [development(dataset, fold) for fold in splits],
    )
    handle = FeatureStore(extractor, len(dataset.clips), folds, ObjectReference).view(4, candidate)
    for request in candidate.requests():
        everything = np.concatenate(extractor.features(request))
        reachable = np.concatenate([shard.get()[0] for shard in handle.shards[request[1]]])
        assert sorted(map(bytes, reachable)) == sorted(map(bytes, everything[folds[4].positions]))
    view, originals = handle.open(), np.concatenate(extractor.features(candidate.requests()[0]))
    held_out, training = view.held_out(1), view.training(1, Augmentation(speed=True, upsample=2))
    positions = dataset.positions(splits[4].development.loc[lambda inner: inner == 1].index)
    assert np.array_equal(np.concatenate(held_out.clips), originals[positions])
    assert set(held_out.patients).isdisjoint(training.patients)
    plain = view.training(1, Augmentation())
    assert np.bincount(training.labels).tolist() == (np.bincount(plain.labels) * [3, 6]).tolist()
