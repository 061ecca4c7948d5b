import pytest

from tbsearch.analysis import variations
from tbsearch.base.progress import Listener
from tbsearch.spaces.configuration import configure
from tbsearch.workflow.inputs import load_inputs


@pytest.fixture
def inputs(cohort):
    return load_inputs(configure("logistic", {"data": cohort}), Listener())


def shape(inputs):
    """How many patients of each class each fold tests, and holds out where."""
    labels = inputs.dataset.patients["label"]
    return [
        (
            sorted(labels[f.test]),
            sorted(zip(f.development, labels[f.development.index], strict=True)),
        )
        for f in inputs.splits
    ]


def test_shuffling_moves_labels_between_patients_and_keeps_the_splits_stratified(inputs):
    shuffled, labels = variations.shuffled(inputs, 0), inputs.dataset.patients["label"]
    assert shuffled.dataset.rows.groupby("patient")["label"].nunique().eq(1).all()
    assert 0.3 < (shuffled.dataset.patients["label"] != labels).mean() < 0.7
    assert shape(shuffled) == shape(inputs) and shuffled.dataset.clips == inputs.dataset.clips
    assert not variations.shuffled(inputs, 1).dataset.rows.equals(shuffled.dataset.rows)


def test_a_learning_curve_takes_nested_shares_and_keeps_the_test_patients(inputs):
    small, large = (variations.subsampled(inputs, share, 0).splits[0] for share in (0.2, 0.6))
    whole = inputs.splits[0]
    assert (
        set(small.development.items())
        < set(large.development.items())
        < set(whole.development.items())
    )
    assert len(large.development) / len(whole.development) == pytest.approx(0.6, abs=0.05)
    assert small.test == whole.test
