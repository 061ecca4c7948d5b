import numpy as np
import pytest
from sklearn.feature_selection import SequentialFeatureSelector
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import PredefinedSplit

import tbsearch
from tbsearch.config.settings import FoldSettings
from tbsearch.data.synthetic import BAND_HZ
from tbsearch.protocol.splits import make_splits
from tbsearch.protocol.splits_file import splits_table
from tests.helpers import (
    POOLED,
    SMALL_FEATURES,
    make_cohort,
    open_dataset,
    pooled_features,
    write_rows,
    write_space,
)


def test_the_batched_search_picks_scikit_learns_subset_and_records_every_candidate(
    search, tmp_path
):
    manifest = make_cohort(tmp_path, patients=300, coughs=1, effect=1, seconds=0.1)
    space = write_space(
        model={"name": "logistic", "C": 0.01}, features=POOLED, train={"scale": "none"}
    )
    result = search(space, {"sfs.max_features": 2}, manifest)
    rows, X = pooled_features(manifest)
    model = LogisticRegression(C=0.01, class_weight="balanced", solver="newton-cholesky", tol=1e-10)
    for fold, splits in result.splits.groupby("outer_fold"):
        inner = rows["patient"].map(splits.set_index("patient")["inner_fold"]).to_numpy()
        dev = ~np.isnan(inner)
        theirs = SequentialFeatureSelector(
            model, n_features_to_select=2, scoring="roc_auc", cv=PredefinedSplit(inner[dev])
        )
        theirs.fit(X[dev].astype(float), rows["label"][dev])
        trials = result.trials.query(f"outer_fold == {fold}")
        assert trials["features.subset"].nunique() == len(trials) == 12 + 11
        last_step = trials.query("status == 'complete'")["features.subset"].iloc[-1]
        assert (
            sorted(map(int, last_step.strip("[]").split(","))) == theirs.get_support(True).tolist()
        )
    for features in result.winners["features"]:
        assert any(BAND_HZ[0] < feature["hz"] < BAND_HZ[1] for feature in features)
    assert result.summary["sfs"]["overlap"] > 0.3


def test_it_starts_from_each_folds_own_winner_on_the_same_splits(search, cohort):
    model = {"name": "logistic", "C": {"low": 0.01, "high": 9}, "l1_ratio": 0.5}
    features = SMALL_FEATURES | {"pool": "mean", "size": 4}
    first = search(
        write_space(model=model, features=features),
        {"search.sampler": "tpe", "search.trials": 2, "seed": 5},
    )
    keys = {"sfs.start": first.path, "sfs.max_features": 2}
    second = search("sfs_logistic", keys | {"train.scale": "none"})
    assert set(second.trials["train.scale"]) == {"none"}
    with pytest.raises(tbsearch.InputError, match="cannot be set with sfs"):
        search("sfs_logistic", keys | {"model.C": 3})
    strengths = [[params["model.C"] for params in run.winners["params"]] for run in (first, second)]
    assert strengths[0] == strengths[1] and len(set(strengths[0])) == 3
    assert second.splits.equals(first.splits) and len(second.trials) == 3 * (4 + 3)

    other = write_rows(splits_table(make_splits(open_dataset(cohort), FoldSettings(), 6)))
    with pytest.raises(tbsearch.InputError, match="other splits"):
        search("sfs_logistic", keys | {"folds.file": other})


def test_a_space_of_several_configurations_is_refused(search):
    with pytest.raises(tbsearch.InputError, match=r"sfs\.start=RUN"):
        search("logistic", {"sfs.max_features": 2})
