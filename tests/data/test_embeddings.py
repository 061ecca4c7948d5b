"""Files of embeddings: every layout gives each clip its own vector, or a fault."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tbsearch import InputError
from tbsearch.config.options import parse
from tbsearch.config.settings import Settings
from tbsearch.protocol.embeddings import giveaway_warnings, refuse_labels_and_ids
from tests.helpers import open_dataset, write_noise, write_rows

PATIENTS, WIDTH = 36, 5
VALUES = np.random.default_rng(0).normal(size=(2 * PATIENTS, WIDTH)).round(4).astype(np.float32)
NAMES = [f"f{n}" for n in range(WIDTH)]


@pytest.fixture
def rows():
    """Two clips of each patient's one file."""
    for number in range(PATIENTS):
        write_noise(f"{number}.wav", number, 0.3)
    numbers = np.repeat(np.arange(PATIENTS), 2)
    table = pd.DataFrame({"path": [f"{n}.wav" for n in numbers], "patient": numbers + 1000})
    table = table.assign(label=numbers % 2, start=[0, 0.15] * PATIENTS, end=[0.1, 0.3] * PATIENTS)
    write_rows(table)
    return table


@pytest.fixture
def table(rows):
    """The embeddings, in another order than the manifest's."""
    features = pd.DataFrame(VALUES, columns=NAMES)
    return rows[["path", "start", "end"]].join(features).sample(frac=1, random_state=0)


def opened(file, **keys):
    return open_dataset("manifest.csv", embeddings={"e": Path(file).absolute()}, **keys)


def as_opensmile(table):
    times = {name: pd.to_timedelta(table[name], unit="s") for name in ("start", "end")}
    absolute = table["path"].map(lambda name: str(Path(name).absolute()))
    return table.assign(file=absolute, **times).set_index(["file", "start", "end"])[NAMES]


def in_another_folder(table, file):
    Path("elsewhere").mkdir()
    table.to_csv("elsewhere/e.csv", index=False)
    return "elsewhere/e.csv"


LAYOUTS = {
    "csv": lambda t, f: t.to_csv(f, index=False),
    "csv with pandas' index": lambda t, f: t.to_csv(f),
    "decimal commas": lambda t, f: t.to_csv(f, index=False, sep=";", decimal=","),
    "tabs in UTF-16": lambda t, f: t.to_csv(f, index=False, sep="\t", encoding="utf-16"),
    "milliseconds": lambda t, f: (
        t.assign(start_ms=1000 * t["start"], end_ms=1000 * t["end"])
        .drop(columns=["start", "end"])
        .to_csv(f, index=False)
    ),
    "offset and duration": lambda t, f: (
        t.assign(offset=t["start"], duration=t["end"] - t["start"])
        .drop(columns=["start", "end"])
        .to_csv(f, index=False)
    ),
    "onset and offset": lambda t, f: t.rename(columns={"start": "onset", "end": "offset"}).to_csv(
        f
    ),
    "paths from the manifest's folder": in_another_folder,
    "parquet": lambda t, f: t.to_parquet(f),
    "parquet with lists": lambda t, f: (
        t.drop(columns=NAMES).assign(embedding=list(t[NAMES].to_numpy())).to_parquet(f)
    ),
    "openSMILE as csv": lambda t, f: as_opensmile(t).to_csv(f),
    "openSMILE as parquet": lambda t, f: as_opensmile(t).to_parquet(f),
    "npz": lambda t, f: np.savez(
        f, paths=t["path"].to_numpy(str), starts=t["start"], ends=t["end"], x=t[NAMES]
    ),
}
BARE = {
    "npy": lambda f: np.save(f, VALUES),
    "npz": lambda f: np.savez(f, VALUES),
    "savetxt": lambda f: np.savetxt(f, VALUES),
    "csv without a header": lambda f: np.savetxt(f, VALUES, delimiter=","),
    "csv with numbered columns": lambda f: pd.DataFrame(VALUES).to_csv(f),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_rows_are_matched_by_path_and_times(table, layout):
    dataset = opened(LAYOUTS[layout](table, "e.npz") or "e.npz")
    np.testing.assert_allclose(dataset.embeddings["e"], VALUES, 1e-6)
    assert not dataset.warnings


@pytest.mark.parametrize("layout", BARE)
def test_a_bare_array_is_taken_in_order_and_that_is_said(rows, layout):
    file = "e.npz" if layout == "npz" else "e.npy"
    BARE[layout](file)
    dataset = opened(file)
    np.testing.assert_allclose(dataset.embeddings["e"], VALUES, 1e-6)
    assert "in the order of manifest.csv" in dataset.warnings[0]
    write_rows(rows[:-1])
    with pytest.raises(InputError, match=r"has 72 rows where .* has 71"):
        opened(file)


def test_a_bare_array_keeps_its_order_where_rows_are_left_out(rows):
    np.save("e.npy", VALUES)
    Path("0.wav").unlink()
    np.testing.assert_array_equal(opened("e.npy", on_error="skip").embeddings["e"], VALUES[2:])


def test_whole_files_need_no_times(rows):
    write_rows(rows[::2].drop(columns=["start", "end"]))
    np.savez("e.npz", **{f"{n}.wav": VALUES[n] for n in reversed(range(PATIENTS))})
    np.testing.assert_array_equal(opened("e.npz").embeddings["e"], VALUES[:PATIENTS])


def test_opensmiles_table_of_whole_files(rows):
    write_rows(rows[::2].drop(columns=["start", "end"]))
    whole = rows[["path"]].assign(start=0, end=0.3).join(pd.DataFrame(VALUES, columns=NAMES))
    as_opensmile(whole[::2]).to_csv("e.csv")
    np.testing.assert_allclose(opened("e.csv").embeddings["e"], VALUES[::2], 1e-6)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda t: t.drop(columns="path").to_csv("e.npz"), "its index shows"),
        (lambda t: t[["patient", *NAMES]].to_csv("e.npz", index=False), "column patient shows"),
        (lambda t: np.savez("e.npz", x=t[NAMES], label=t["label"]), "column label shows"),
        (lambda t: np.savez("e.npz", x=t[NAMES], wavs=t["path"].to_numpy(str)), "call it path"),
    ],
)
def test_a_file_without_paths_that_shows_another_order_is_refused(rows, table, write, message):
    write(table.join(rows[["patient", "label"]]))
    with pytest.raises(InputError, match=message):
        opened("e.npz")


def test_a_comma_that_could_group_thousands_is_not_guessed(table):
    table.assign(f0=["1,200"] + ["950"] * (len(table) - 1)).to_csv("e.csv", index=False)
    with pytest.raises(InputError, match=r"row 2: f0 '1,200' could be 1200 or 1\.200"):
        opened("e.csv")
    assert opened("e.csv", decimal="point").embeddings["e"]["f0"].max() == 1200


def test_row_numbers_are_refused_in_a_file_with_further_rows(rows, table):
    table.assign(idx=range(len(table))).to_csv("e.csv", index=False)
    write_rows(rows[:50])
    with pytest.raises(InputError, match="idx of e numbers"):
        refuse_labels_and_ids(opened("e.csv"))


def test_a_window_of_a_file_does_not_stand_for_all_of_it(rows, table):
    write_rows(rows[::2].drop(columns=["start", "end"]))
    table.to_csv("e.csv", index=False)
    with pytest.raises(InputError, match=r"has this file, but not from 0\.000 to 0\.300 s"):
        opened("e.csv")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda t: t.drop([4, 5]), "row 6: e.csv has no row for"),
        (lambda t: t.drop(4), "row 6: e.csv has this file, but not from 0.000 to 0.100 s"),
        (
            lambda t: pd.concat([t, t.loc[[4]]]),
            "row 6: e.csv has several rows for this clip: 6 and 74",
        ),
        (lambda t: t.assign(f2=t["f2"].where(t.index != 4)), "row 6: e.csv, row 6, has no finite"),
        (
            lambda t: t.assign(f2=t["f2"].astype(object).where(t.index != 4, "--undefined--")),
            "column f2",
        ),
        (lambda t: t.assign(f2=t["f2"].astype(float).where(t.index != 4, 1e300)), "no finite"),
        (lambda t: t.drop(columns=["start", "end"]), "has no start and end"),
        (lambda t: t.assign(start="soon"), "row 2: start 'soon' is not a time"),
        (lambda t: t.assign(path="other/" + t["path"]), "names none of the audio"),
        (lambda t: t.assign(note="loud"), "the column note holds 'loud' and no number"),
        (lambda t: t.rename(columns={"f1": "F0"}), "the column f0 appears more than once"),
        (lambda t: t.drop(columns=NAMES), "no column of features"),
        (lambda t: t[:0], "has no rows"),
    ],
)
def test_a_fault_is_named_by_its_row(table, damage, message):
    damage(table.sort_index()).to_csv("e.csv", index=False)
    with pytest.raises(InputError, match=re.escape(message)):
        opened("e.csv")


def test_another_studys_file_of_the_same_names_is_not_matched(table):
    Path("other").mkdir()
    write_noise("other/0.wav", 99)
    table.to_csv("other/e.csv", index=False)
    with pytest.raises(InputError, match="names none of the audio"):
        opened("other/e.csv")


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.zeros((72, 3, 4)), "average them"),
        (np.array([{}] * 72), "Python objects"),
        (np.full((72, 2), "a"), "not real numbers"),
    ],
)
def test_an_array_of_something_else_is_refused(rows, array, message):
    np.save("e.npy", array)
    with pytest.raises(InputError, match=message):
        opened("e.npy")


def test_the_manifests_columns_are_no_features(rows, table):
    write_rows(rows.assign(age=40))
    table.join(rows[["patient", "label"]]).assign(age=40).to_csv("e.csv", index=False)
    dataset = opened("e.csv")
    assert list(dataset.embeddings["e"]) == NAMES
    assert "not taken as features: patient, label, age" in dataset.warnings[0]


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda rows: 3 - 2 * rows["label"], "is the label"),
        (lambda rows: rows["patient"] * 7, "numbers the patients"),
        (lambda rows: rows.index, "numbers the patients or the rows"),
    ],
)
def test_a_label_or_an_id_under_another_name_is_refused(rows, column, message):
    np.save("e.npy", np.column_stack([VALUES, column(rows)]))
    with pytest.raises(InputError, match=f"column 5 of e {message}"):
        refuse_labels_and_ids(opened("e.npy"))


def test_whole_numbers_pass_and_a_blurred_label_is_warned_of(rows):
    np.save("e.npy", np.column_stack([(40 * VALUES).round(), rows["label"] + VALUES[:, 0] / 9]))
    refuse_labels_and_ids(dataset := opened("e.npy"))
    (warning,) = giveaway_warnings(dataset)
    assert "column 5 of the embeddings e alone gives AUC 1.00" in warning


@pytest.mark.parametrize(
    ("given", "named"),
    [
        ("hear.parquet", {"hear": "hear.parquet"}),
        ("a=x/e.npy, b=y/e.npy", {"a": "x/e.npy", "b": "y/e.npy"}),
        (Path("my file.csv"), {"my_file": "my file.csv"}),
        (["a.npy", Path("b.npy")], {"a": "a.npy", "b": "b.npy"}),
        ({"a": "e.npy"}, {"a": "e.npy"}),
    ],
)
def test_each_file_has_a_name(given, named):
    files = parse(Settings, {"data.embeddings": given}).data.embeddings
    assert files == {name: Path(file).absolute() for name, file in named.items()}


def test_two_files_of_one_name_are_refused():
    with pytest.raises(InputError, match="two files called e"):
        parse(Settings, {"data.embeddings": "x/e.npy,y/e.npy"})
