import numpy as np
import pandas as pd
import pytest

import tbsearch
from tbsearch.results.saved_model import SavedModel
from tbsearch.results.weights import read_state
from tbsearch.search.training.pretraining import CorpusPretrainer
from tbsearch.workflow.pretrain import Pretraining
from tests.helpers import (
    SMALL_FEATURES,
    write_rows,
    write_space,
)

SPACE = {
    "model": {"name": "bilstm", "width": 4},
    "features": SMALL_FEATURES,
    "train": {"epochs": 1, "lr": 1e-9},
    "pretrain": {"epochs": 4, "lr": 0.01},
}


def test_pretraining_is_a_dimension_and_is_done_once_per_architecture(search, corpus, monkeypatch):
    made, keep = [], CorpusPretrainer.keep
    monkeypatch.setattr(CorpusPretrainer, "keep", lambda *a: made.append(1) or keep(*a))
    keys = {"train.pretrained": [True, False], "train.batch_size": [8, 16], "model.width": [3, 5]}
    keys |= {"pretrain.data": corpus, "cache.dir": "cache", "search.parallel": 2}
    first, again = (search(write_space(**SPACE), keys) for _ in "ab")
    assert len(made) == 2
    assert first.trials.equals(again.trials) and set(first.trials["status"]) == {"complete"}


@pytest.mark.tune
@pytest.mark.slow
def test_ready_made_weights_resume_and_start_a_search(search, corpus, monkeypatch):
    space, report, epochs = write_space(**SPACE), Pretraining._report, []

    def stop_once_in_epoch_three(self, name, step):
        epochs.append(step.epoch.number)
        if epochs == [1, 2, 3]:
            raise OSError("stopped")
        report(self, name, step)

    monkeypatch.setattr(Pretraining, "_report", stop_once_in_epoch_three)
    with pytest.raises(OSError, match="stopped"):
        tbsearch.pretrain(
            space, corpus, out="weights", search={"checkpoint_seconds": 0}, cache={"dir": "cache"}
        )
    folder = tbsearch.resume("weights")
    assert epochs == [1, 2, 3, 3, 4]

    keys = {"train.pretrained": True, "pretrain.weights": folder}
    tuned = SavedModel.load(search(space, keys).path / "models" / "fold_0").members[0].states[0]
    taught, layer = (
        read_state(next(folder.glob("weights/*"))),
        "network.encoder.forwards.0.weight_ih_l0",
    )
    np.testing.assert_allclose(tuned[layer], taught[layer], atol=1e-6)
    with pytest.raises(tbsearch.InputError, match=r"no weights for model\.width=5 \(it has 4\)"):
        search(space, keys | {"model.width": 5})
    with pytest.raises(tbsearch.InputError, match="test patients of outer fold 0"):
        search(space, keys, write_rows(pd.read_csv(corpus).assign(patient=range(50, 70))))


@pytest.mark.filterwarnings("ignore:.*has no column patient")
def test_masked_pretraining_takes_unlabelled_audio(cluster, corpus):
    keys = {"model": {"width": 8, "heads": 2, "layers": 1}, "pretrain": {"epochs": 1}}
    folder = tbsearch.pretrain("ssl_transformer", write_rows(pd.read_csv(corpus)[["path"]]), **keys)
    assert len(list(folder.glob("weights/*.safetensors"))) == 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"train.pretrained": True}, "needs pretrain.data"),
        ({"pretrain.data": "corpus.csv"}, "no network would use it"),
        ({"train.pretrained": True, "pretrain.task": "masked"}, "such as ssl_transformer"),
    ],
)
def test_incomplete_pretraining_keys_are_refused(cohort, keys, message):
    with pytest.raises(tbsearch.InputError, match=message):
        tbsearch.run(write_space(**SPACE), cohort, **keys)
