"""Tables and paths as clinics have them."""

import os
import unicodedata
from pathlib import Path

import openpyxl
import pytest

import tbsearch
from tbsearch.data.tables.table import read_table
from tbsearch.errors import InputError
from tests.helpers import POOLED, open_dataset, write_noise, write_space


@pytest.fixture(autouse=True)
def audio(in_scratch_folder):
    Path("audio").mkdir()
    for number in range(4):
        write_noise(f"audio/{number}.wav", number)


def write(text, name="study.csv"):
    Path(name).write_text(text)
    return name


def labels_of(manifest, **keys):
    return open_dataset(manifest, **keys).patients["label"].to_dict()


def workbook(*rows, merged=(), hidden=(), second=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for block in merged:
        book.active.merge_cells(block)
    for number in hidden:
        book.active.row_dimensions[number].hidden = True
    if second:
        sheet = book.create_sheet()
        for row in second:
            sheet.append(row)
    book.save("study.xlsx")
    return Path("study.xlsx")


def test_check_says_that_it_found_no_labels_and_reads_the_table_once(monkeypatch):
    reads = []
    monkeypatch.setattr(
        "tbsearch.data.tables.manifest_columns.read_table",
        lambda *a: reads.append(1) or read_table(*a),
    )
    found = tbsearch.check(write("path,patient,diagnosis\naudio/0.wav,a,1\naudio/1.wav,b,0"))
    assert "data.label=NAME" in found.warnings[0] and "diagnosis" in found.warnings[0]
    assert tbsearch.check("study.csv", **{"data.label": "diagnosis"}).sites["positive"][0] == 1
    assert len(reads) == 2 and not tbsearch.check("audio").warnings


def test_labels_are_joined_by_patient_and_the_missing_are_named():
    study = write("path,patient\naudio/0.wav,007\naudio/1.wav,b\naudio/2.wav,c\naudio/3.wav,b")
    lab = write("Participant;Xpert\n7;yes\nB;no\nb;no\nd;no", "lab.csv")
    keys = {"labels": lab, "label": "xpert"}
    with pytest.raises(InputError, match=r"row 4: patient c has no label in lab\.csv"):
        open_dataset(study, **keys)
    dataset = open_dataset(study, **keys, on_error="skip")
    assert dataset.patients["label"].to_dict() == {"007": 1, "b": 0}
    unlabelled, unheard = dataset.warnings[:2]
    assert unlabelled.endswith("concerns c.") and unheard.endswith("no audio. This concerns d.")
    with pytest.raises(
        InputError, match="row 3: patient 07 has the label no here, but yes in row 2"
    ):
        open_dataset(study, labels=write("patient,label\n7,yes\n07,no", "lab.csv"))
    with pytest.raises(InputError, match="row 2: label is 0, but 1 in lab"):
        own = write("path,patient,label\naudio/0.wav,a,0")
        open_dataset(own, labels=write("patient,label\na,1", "lab.csv"))


def test_labels_may_be_on_a_second_sheet():
    audio = [("path", "patient"), ("audio/0.wav", "a"), ("audio/1.wav", "b")]
    book = workbook(*audio, second=[("patient", "label"), ("b", 1), ("a", 0)])
    with pytest.raises(InputError, match=r"data\.labels=FILE"):
        open_dataset(book)
    assert labels_of(book, labels=book) == {"a": 0, "b": 1}


@pytest.mark.parametrize(
    "positive", ["MTB DETECTED, LOW,MTB DETECTED, HIGH", '"MTB DETECTED, LOW","mtb detected,high"']
)
def test_a_label_may_hold_a_comma(positive):
    cells = ["MTB NOT DETECTED", '"MTB DETECTED, LOW"', '"MTB DETECTED, HIGH"']
    study = write(
        "path,patient,label\n" + "\n".join(f"audio/{n}.wav,{n},{c}" for n, c in enumerate(cells))
    )
    assert list(labels_of(study, positive=positive, negative=cells[0]).values()) == [0, 1, 1]
    with pytest.raises(InputError, match="Its labels are: MTB DETECTED, HIGH; MTB DETECTED, LOW"):
        open_dataset(study, positive="MTB DETECTED", negative=cells[0])


def test_merged_cells_hold_for_their_rows_under_a_header_of_two():
    book = workbook(
        ("Coughs of 2026",),
        ("Path", "Patient", "Age", "Visit 1", None, "Visit 2", None, "Label"),
        (None, None, "years", "Fever", "Weight", "Fever", "Pulse", None),
        ("audio/0.wav", "a", 30, "yes", 60, "no", 70, 1),
        ("audio/1.wav",),
        merged=["A1:H1", "A2:A3", "B2:B3", "D2:E2", "F2:G2", "H2:H3", "B4:B5", "H4:H5"],
    )
    table = read_table(book, ["path", "patient", "label"])
    names = ["path", "patient", "age", "visit_1_fever", "weight", "visit_2_fever", "pulse", "label"]
    assert list(table) == names and table.loc[5].tolist() == ["audio/1.wav", "a", *[""] * 5, "1"]


def test_a_header_of_two_rows_survives_being_saved_as_csv():
    study = write("path,patient,Result,\n,,Label,Date\naudio/0.wav,a,1,May\naudio/1.wav,b,0,June")
    assert labels_of(study) == {"a": 1, "b": 0}
    first_is_faulty = write("path,patient,\n,a,note\naudio/0.wav,b,")
    assert read_table(Path(first_is_faulty), ["path", "patient"])["patient"].tolist() == ["a", "b"]


def test_a_first_row_whose_label_is_its_columns_name_is_no_header():
    assert labels_of(write("path,patient,tb\naudio/0.wav,a,TB\naudio/1.wav,b,NTB")) == {
        "a": 1,
        "b": 0,
    }


def test_hidden_rows_are_neither_read_nor_dropped_without_a_word():
    rows = [(f"audio/{n}.wav", f"p{n}", n % 2) for n in range(3)]
    book = workbook(("path", "patient", "label"), *rows, hidden=[3, 9])
    with pytest.raises(InputError, match=r"hides 1 row \(3\).*data\.hidden_rows=skip"):
        open_dataset(book)
    assert list(labels_of(book, hidden_rows="skip")) == ["p0", "p2"]
    assert "1 hidden row" in open_dataset(book, hidden_rows="skip").warnings[0]
    assert list(labels_of(book, hidden_rows="read")) == ["p0", "p1", "p2"]


def test_a_merge_over_a_whole_sheet_is_refused_and_not_unpacked():
    book = openpyxl.Workbook()
    book.active.merged_cells.add("A1:XFD1048576")
    book.save("huge.xlsx")
    with pytest.raises(InputError, match="spans over"):
        read_table(Path("huge.xlsx"), ["path"])


MIXED = unicodedata.normalize("NFD", "Zoë") + "/café\u00a01.wav"


@pytest.mark.parametrize(
    ("stored", "written"),
    [
        ("audio/0.wav", r"C:\study\audio\0.wav"),
        ("audio/0.wav", r"\\server\share\AUDIO\0.wav"),
        ("audio/0.wav", "Audio/0.WAV"),
        (MIXED, MIXED),
        (MIXED, "zoë/CAFÉ 1.wav"),
    ],
)
def test_a_file_is_found_under_another_spelling(stored, written):
    Path(stored).parent.mkdir(exist_ok=True)
    write_noise(stored)
    dataset = open_dataset(write(f"path,patient,label\n{written},a,1"))
    assert Path(dataset.rows["path"].iloc[0]).samefile(stored)
    assert bool(dataset.warnings) == written.startswith(("C:", "\\"))


def test_a_spelling_that_could_be_two_files_is_not_guessed():
    write_noise("audio/a.wav"), write_noise("audio/A.wav", 1)
    with pytest.raises(InputError, match="does not exist"):
        open_dataset(write("path,patient,label\naudio/a.WAV,a,1"))
    two_folders = "path,patient,label\nC:/one/audio/0.wav,a,1\nC:/two/audio/0.wav,b,0"
    with pytest.raises(InputError, match="has 2 faults"):
        open_dataset(write(two_folders))


@pytest.mark.parametrize(
    ("path", "label", "hint"),
    [
        ("D:/other/{}x.wav", "1", r"a drive \(D:\)"),
        ("/nowhere/{}.wav", "1", "absolute"),
        ("audio/{}.wav", "1", "not from the working one"),
        ("../audio/{}.wav", "grade {}", "data.positive"),
    ],
)
def test_a_fault_of_every_row_is_said_once(path, label, hint):
    Path("lists").mkdir()
    rows = [f"{path.format(n)},p{n},{label.format(n)}" for n in range(4)]
    with pytest.raises(InputError, match=f"1 fault:\n  every row, as row 2: .*{hint}"):
        open_dataset(write("\n".join(["path,patient,label", *rows]), "lists/study.csv"))


@pytest.mark.parametrize("umask", [0o002, 0o077])
def test_a_run_folder_follows_the_umask(search, umask):
    space, before = write_space(model={"name": "logistic"}, features=POOLED), os.umask(umask)
    try:
        run = search(space, {"mlflow.enabled": True, "report.enabled": umask == 0o002})
    finally:
        os.umask(before)
    modes = {path.name: path.stat().st_mode & 0o666 for path in run.path.rglob("*")}
    assert modes == dict.fromkeys(modes, 0o666 & ~umask) and "weights.safetensors" in modes
