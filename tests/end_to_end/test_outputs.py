"""A command's outputs appear together or not at all, so that a failure never blocks a retry."""

import errno
import os
from itertools import count
from pathlib import Path

import pytest

import tbsearch
from tbsearch import InputError
from tbsearch.base.outputs import written_together
from tests.helpers import POOLED, QUICK, make_cohort, read_rows, write_rows, write_space

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def model(cluster, cohort, tmp_path_factory):
    folder = tmp_path_factory.mktemp("outputs")
    space = write_space(folder / "space.yaml", model={"name": "logistic"}, features=POOLED)
    return tbsearch.run(space, cohort, out=folder / "run", **QUICK).path


@pytest.fixture(scope="module")
def strangers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("strangers")
    rows = read_rows(make_cohort(folder, seed=5, patients=12, coughs=1))
    return write_rows(rows.assign(patient="new" + rows["patient"]), folder / "synthetic.csv")


COMMANDS = {
    "predict": lambda model, data: tbsearch.predict(model, data, out="out/s.csv"),
    "export": lambda model, data: tbsearch.export(model, "out/m.onnx"),
    "adapt": lambda model, data: tbsearch.adapt(model, data, "out/clinic", referral=0.5),
    "check": lambda model, data: tbsearch.check(data, out="out/good.csv", files="out/files.csv"),
    "segment": lambda model, data: tbsearch.segment(
        data, out="out/joined/coughs.csv", labels="out/labels", joined="out/joined"
    ),
}


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def fail_at(patch, owner, name, folder, number, error):
    """Make the `number`th call that writes to a folder fail."""
    calls, original = count(1), getattr(owner, name)

    def failing(source, target):
        if Path(target).absolute().is_relative_to(Path(folder).absolute()) and (
            next(calls) == number
        ):
            raise error
        return original(source, target)

    patch.setattr(owner, name, failing)


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_that_fails_half_way_leaves_nothing(name, model, strangers):
    full = OSError(errno.ENOSPC, "No space left on device")
    for step, error in (("replace", full), ("rename", KeyboardInterrupt())):
        with pytest.MonkeyPatch.context() as patch, pytest.raises(type(error)) as failure:
            fail_at(
                patch, Path, step, "out", 1 if (name, step) == ("adapt", "rename") else 2, error
            )
            COMMANDS[name](model, strangers)
        assert not any(Path("out").iterdir()) and "partial" not in str(failure.value)
    COMMANDS[name](model, strangers)
    assert len(contents("out")) > 1 and not list(Path("out").rglob(".*"))
    if name == "segment":
        for manifest in ("out/joined/coughs.csv", "out/joined/manifest.csv"):
            assert read_rows(Path(manifest))["path"].map(os.path.exists).all()


def test_a_report_that_cannot_be_renewed_stays_whole(model):
    tbsearch.report(model)
    before = contents(model)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(OSError, match="No space"):
        fail_at(patch, Path, "replace", model, 5, OSError(errno.ENOSPC, "No space"))
        tbsearch.report(model, prevalence=0.02)
    assert contents(model) == before


def test_a_validation_overwrites_no_file_of_the_users(model, strangers):
    Path("s.report").mkdir()
    Path("s.report/notes.txt").write_text("mine")
    with pytest.raises(InputError, match=r"s\.report already exists"):
        tbsearch.predict(model, strangers, out="s.csv")
    assert contents(".") == {Path("s.report/notes.txt"): b"mine"}


def test_one_output_cannot_take_the_place_of_another(model, strangers):
    with pytest.raises(InputError, match="must differ"):
        tbsearch.predict(model, strangers, out="s.report")
    with pytest.raises(InputError, match="must differ"):
        tbsearch.segment(strangers, joined="joined", out="joined/manifest.csv")


def test_outputs_that_were_being_replaced_come_back():
    paths = [Path("a"), Path("b" * 250)]
    for path in paths:
        path.write_text("old")
    with pytest.MonkeyPatch.context() as patch, pytest.raises(OSError, match="gone"):
        fail_at(patch, Path, "rename", ".", 4, OSError(errno.EIO, "gone"))
        with written_together(*paths) as drafts:
            for path in paths:
                drafts[path].write_text("new")
    assert contents(".") == dict.fromkeys(paths, b"old")


def test_one_models_folder_is_not_taken_for_another_fold(model, strangers):
    one = model / "models" / "fold_1"
    with pytest.raises(InputError, match="fold=2 chooses among a run's models"):
        tbsearch.predict(one, strangers, fold=2)
    by_folder = tbsearch.predict(one, strangers, fold=1).table["score"]
    assert by_folder.equals(tbsearch.predict(model, strangers, fold=1).table["score"])
