from pathlib import Path

import pandas as pd
import pytest

import tbsearch
from tbsearch.config.settings import FoldSettings
from tbsearch.protocol.splits import make_splits
from tbsearch.protocol.splits_file import splits_table
from tbsearch.results.journal import Journal
from tbsearch.search.fold_search import FoldSearch
from tests.helpers import (
    POOLED,
    SMALL_FEATURES,
    open_dataset,
    read_rows,
    write_rows,
    write_space,
)


@pytest.mark.parametrize("space", ["tpe", "sfs"])
def test_a_stopped_search_resumes_to_the_same_result(search, noisy, monkeypatch, space):
    keys = {"search.parallel": 1, "search.grace": 1, "folds.kind": "holdout"}
    if space == "tpe":
        keys |= {"search.sampler": "tpe", "search.trials": 7, "search.startup": 2}
        keys |= {"train.lr": {"low": 1e-4, "high": 0.1, "log": True}}
    else:
        keys |= {"sfs.max_features": 2, "features.size": 4, "train.lr": 0.01}
    file = write_space(
        model={"name": "bilstm", "width": 4}, features=SMALL_FEATURES, train={"epochs": 4}
    )
    calm, record = search(file, keys, noisy), FoldSearch.record

    def stop_in_the_sixth_trial(self, trial, report):
        if trial.number == 5:
            raise OSError("disk full")
        return record(self, trial, report)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk full"):
        patch.setattr(FoldSearch, "record", stop_in_the_sixth_trial)
        search(file, keys | {"out": "stopped"}, noisy)
    before = Journal(Path("stopped/journal.jsonl")).trials[:5]
    with Path("stopped/journal.jsonl").open("a") as journal:
        journal.write('[{"event": "torn')
    resumed = tbsearch.resume("stopped")
    assert resumed.trials.equals(calm.trials) and resumed.predictions.equals(calm.predictions)
    assert Journal(Path("stopped/journal.jsonl")).trials[:5] == before


def test_a_resume_refuses_changed_data_splits_or_settings(search, cohort):
    rows, space = read_rows(cohort), write_space(model={"name": "logistic"}, features=POOLED)
    manifest = write_rows(rows)
    result = search(space, {"folds.kind": "holdout"}, manifest)
    (result.path / "results.json").unlink()
    other = splits_table(make_splits(open_dataset(cohort), FoldSettings(kind="holdout"), 1))
    config = result.path / "config.yaml"
    for path, text, message in [
        (manifest, pd.concat([rows, rows[:1]]).to_csv(index=False), "clips went from"),
        (result.path / "splits.csv", other.to_csv(index=False), "splits changed"),
        (config, config.read_text().replace("seed: 0", "seed: 1"), "was edited: seed changed"),
        (manifest, rows.assign(age="1").to_csv(index=False), "the column age changed"),
    ]:
        original = path.read_text()
        path.write_text(text)
        with pytest.raises(tbsearch.InputError, match=message):
            tbsearch.resume(result.path)
        path.write_text(original)
    with pytest.raises(tbsearch.InputError, match="seed was 0 when the run began"):
        tbsearch.resume(result.path, seed=1)
    moved = manifest.rename("moved.csv")
    assert tbsearch.resume(result.path, data=moved, seed=0).summary == result.summary
