import subprocess
import sys
from pathlib import Path

import pytest

import tbsearch
from tbsearch.cli.main import main


def test_help_imports_nothing_heavy():
    probe = "from tbsearch.cli.main import main; import sys; main(['--help']); print(*sys.modules)"
    output = subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True).stdout
    assert "tbsearch run" in output
    assert {"numpy", "pandas", "ray", "torch", "pydantic", "rich"}.isdisjoint(output.split())


def test_spaces_are_listed_and_shown(capsys):
    assert main(["spaces"]) == main(["spaces", "transformer"]) == 0
    output = capsys.readouterr().out
    assert all(name in output for name in tbsearch.spaces()) and "heads: {choice: [4, 8]}" in output


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("rnu", "Did you mean run?"),
        ("pretrain", "space=NAME is missing"),
        ("run space=detect_bigru protocol.select=ensemble", "protocol.select concerns"),
        ("run space=sfs_logistic protocol.select=ensemble sfs.rule=one_se", "picks one subset"),
        ("run space=logistic features.window=3s", "features.window=3s"),
        ("run features.encoder=yamnet features.layer=15", "yamnet has the layers 0 to 14"),
        ("run space=transfomer", "Did you mean transformer?"),
        ("run space=logistic --seed 1", "Expected key=value"),
        ("run space=logistic seed=1 seed=2", "given twice"),
        ("run space=logistic data=none.csv", "none.csv cannot be read"),
        ("run space=logistic synthetic.patients=8", "at least 6 patients of each class"),
        ("run space=logistic out=used", "never overwritten"),
        ("run space=logistic resources.cpu=9999", "resources.cpu=9999"),
        ("resume used", "not a run folder"),
        ("resume", "It is written: tbsearch resume DIR"),
        ("status used more", "It is written"),
        ("compare used", "It is written"),
        ("run space=logistic threshold=sensitivity:90", "a target between 0 and 1"),
        ("run space=logistic search.time=soon", "a duration such as"),
        ("run space=logistic storage=s3://key:secret@bucket", "must hold no credentials"),
        ("run space=detect_bigru features.pool=mean", "does not apply to train.task=detection"),
        ("run space=bilstm train.task=detection features.loudest=null", "scores whole clips"),
        ("segment data=a.wav", "out=FILE is missing"),
        ("segment data=a.wav out=used/notes.txt", "never overwritten"),
        ("segment data=a.wav out=a.csv", "a.wav does not exist"),
        ("predict data=a.wav out=a.csv", "model= is missing"),
        ("predict modle=used data=a.wav out=a.csv", "Did you mean model?"),
        ("import koda used out=a.csv", "Did you mean coda?"),
        ("audit permutaton used", "Did you mean permutation?"),
        ("explain filter used", "Did you mean filters?"),
        ("ui", "There is no"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_no_trace(capsys, words, message):
    Path("used").mkdir()
    Path("used/notes.txt").write_text("mine")
    assert main(words.split()) == 2
    assert message in capsys.readouterr().err
    assert sorted(map(str, Path().rglob("*"))) == ["used", "used/notes.txt"]
