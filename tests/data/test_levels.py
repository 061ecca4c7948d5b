"""Visits, devices and kinds of sound in a manifest: read when named, and noticed when not."""

from pathlib import Path

import pandas as pd
import pytest

import tbsearch
from tbsearch import InputError
from tbsearch.config.settings import DataSettings
from tbsearch.data.tables.clinical import read_clinical
from tbsearch.data.tables.clinical_checks import OTHER, refuse_identifiers, with_rare_pooled
from tbsearch.data.tables.manifest import read_manifest
from tbsearch.data.tables.manifest_columns import level_columns_among
from tbsearch.data.tables.unnamed_levels import unnamed_level_warnings
from tbsearch.errors import without_names
from tests.helpers import open_dataset, write_noise, write_rows

LEVELS = {"visit": "Seen on", "device": "phone", "sound": "kind"}


def study(lines, header="patient,Seen on,phone,kind,label"):
    """A manifest with a file of its own for each line."""
    rows = [f"{write_noise(f'{n}.wav', n)},{line}" for n, line in enumerate(lines)]
    Path("m.csv").write_text("\n".join([f"path,{header}", *rows]))
    return Path("m.csv")


def test_a_label_belongs_to_a_visit_and_its_devices_share_its_weight():
    lines = ["P1,1,A,cough,1", "P1,1,A,breath,1", "P1,1,B,cough,1", "P1,2,B,cough,0"]
    dataset = open_dataset(study([*lines, "P10,1,A,cough,0"]), **LEVELS)
    assert dataset.patients["label"].to_dict() == {"P1": 1, "P10": 0}
    assert dataset.visits[["patient", "label"]].to_numpy().tolist() == [
        ["P1", 1],
        ["P1", 0],
        ["P10", 0],
    ]
    assert dataset.exams[["patient", "visit", "device", "weight"]].to_numpy().tolist() == [
        ["P1", "1", "A", 0.5],
        ["P1", "1", "B", 0.5],
        ["P1", "2", "B", 1.0],
        ["P10", "1", "A", 1.0],
    ]
    assert dataset.sounds.tolist() == ["cough", "breath", "cough", "cough", "cough"]


def test_a_column_that_is_merely_called_device_stays_a_clinical_one():
    dataset = open_dataset(study(["P1,A,1", "P2,B,0"], "patient,device,label"))
    assert list(dataset.levels) == ["patient"] and "column device" in dataset.digests
    assert read_clinical(dataset, ["device"]).table["device"].tolist() == ["a", "b"]


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ("P1,1,B,cough,0", "row 3: patient P1 has label 0 here but 1 in row 2, at the same visit"),
        ("P1,,A,cough,1", "row 3: seen_on is empty"),
        ("P1,1,,cough,1", "row 3: phone is empty"),
        ("P2,1,a,cough,0", "row 3: phone 'a' differs only in case or spacing from 'A'"),
        ("P2,1,A,Cough,0", "row 3: kind 'Cough' differs only in case"),
        ("P1,01,A,cough,1", "row 3: seen_on '01' is the same number as '1'"),
    ],
)
def test_a_fault_in_a_level_is_named_by_row(second, cause):
    with pytest.raises(InputError, match=cause):
        open_dataset(study(["P1,1,A,cough,1", second]), **LEVELS)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"device": "phon"}, "data.device: m.csv has no column phon. Did you mean phone"),
        ({"visit": "label"}, "already has another role"),
        ({"device": "phone", "site": "phone"}, "One column cannot have two roles"),
    ],
)
def test_a_key_must_name_a_column_of_its_own(keys, cause):
    with pytest.raises(InputError, match=cause):
        open_dataset(study(["P1,1,A,cough,1"]), **keys)


def test_skipping_drops_only_the_visit_with_both_labels():
    manifest = study(["P1,1,A,cough,1", "P1,1,B,cough,0", "P1,2,A,cough,0"])
    assert open_dataset(manifest, **LEVELS, on_error="skip").rows.index.tolist() == [4]


def test_a_changed_label_is_refused_with_the_key_that_allows_it():
    manifest = study(["P1,1,A,cough,1", "P1,2,A,cough,0", "P2,1,A,cough,0"])
    with pytest.raises(InputError, match=r"data\.visit=NAME"):
        open_dataset(manifest)
    assert any("data.visit=NAME" in warning for warning in tbsearch.check(manifest).warnings)


def test_one_recording_under_two_labels_of_one_patient_is_a_fault():
    path = write_noise("a.wav")
    rows = pd.DataFrame({"path": path, "patient": "P1", "visit": [1, 2], "label": [1, 0]})
    with pytest.raises(InputError, match="at a visit with the other label"):
        open_dataset(write_rows(rows), visit="visit")


def test_the_ids_can_become_the_visits_of_the_person_behind_them():
    manifest = study(["P1_a,ann,1", "P1_b,ann,0"], "patient,person,label")
    exams = open_dataset(manifest, patient="person", visit="patient").exams
    assert exams[["patient", "visit"]].to_numpy().tolist() == [["ann", "P1_a"], ["ann", "P1_b"]]


def test_clinical_columns_and_the_site_belong_to_a_visit():
    lines = ["P1,1,1,yes,north", "P1,1,1,,north", "P1,2,0,no,south"]
    manifest = study(lines, "patient,visit,label,fever,site")
    dataset = open_dataset(manifest, visit="visit")
    assert read_clinical(dataset, ["fever"]).table["fever"].tolist() == ["yes", "no"]
    assert dataset.visits["site"].tolist() == ["north", "south"]


def test_a_column_that_varies_within_a_visit_is_refused_with_the_key_for_it():
    dataset = open_dataset(study(["P1,1,A,cough,1", "P1,1,B,cough,1"]))
    with pytest.raises(InputError, match=r"data\.device=phone"):
        read_clinical(dataset, ["phone"], "subgroups")


def test_one_patients_many_visits_do_not_make_their_value_common():
    lines = [f"P{n // 6},{n % 6},1,x{n // 6}" for n in range(72)]
    manifest = read_manifest(
        study(lines, "patient,visit,label,lab"), options=DataSettings(visit="visit")
    )
    table = read_clinical(manifest, ["lab"]).table
    assert set(with_rare_pooled(table["lab"])) == {OTHER}
    with pytest.raises(InputError, match="nearly identifies people"):
        refuse_identifiers(table, "subgroups")


def test_a_table_of_labels_is_joined_by_visit_if_it_has_them():
    manifest = study(["P1,1", "P1,2", "P2,1"], "patient,visit")
    Path("lab.csv").write_text("patient,visit,label\np1,02,0\nP1,1,1\nP2,1,0")
    dataset = open_dataset(manifest, visit="visit", labels="lab.csv")
    assert dataset.rows["label"].tolist() == [1, 0, 0] and not dataset.warnings
    with pytest.raises(InputError, match=r"data\.visit"):
        open_dataset(manifest, labels="lab.csv")
    Path("lab.csv").write_text("patient,visit,label\nP1,second,0\nP1,1,1\nP2,1,0")
    with pytest.raises(InputError, match=r"row 3: patient P1 has no label in .* for the visit 2"):
        open_dataset(manifest, visit="visit", labels="lab.csv")
    Path("lab.csv").write_text("patient,label\nP1,1\nP2,0")
    dataset = open_dataset(manifest, visit="visit", labels="lab.csv")
    assert dataset.rows["label"].tolist() == [1, 1, 0] and "all of their" in dataset.warnings[0]


def test_redcap_gives_no_visit_the_label_of_another_event():
    files = [write_noise(f"{n}.wav", n) for n in range(3)]
    lines = ["1,baseline,,1,", f"1,baseline,1,,{files[0]}", f"1,month_2,1,,{files[1]}"]
    header = "record_id,redcap_event_name,redcap_repeat_instance,label,path"
    Path("m.csv").write_text("\n".join([header, *lines]))
    with pytest.raises(InputError, match="row 4: record 1 has no one label for this visit"):
        open_dataset("m.csv", visit="redcap_event_name")
    Path("m.csv").write_text("\n".join([header, *lines, "1,month_2,,0,"]))
    assert open_dataset("m.csv", visit="redcap_event_name").visits["label"].tolist() == [1, 0]


def test_redcap_gives_no_repeated_visit_the_label_of_another():
    lines = ["1,1,1", "1,2,"]
    manifest = study(lines, "record_id,redcap_repeat_instance,label")
    with pytest.raises(InputError, match="row 3: record 1 has no one label for this visit"):
        open_dataset(manifest, visit="redcap_repeat_instance")


def test_redcap_carries_over_only_what_is_asked_once():
    lines = ["1,base,1,50,f", "1,month_6,0,,", "2,base,1,,m"]
    manifest = study(lines, "record_id,redcap_event_name,label,weight,sex")
    manifest.write_text(manifest.read_text() + "\n,2,month_6,0,70,")
    dataset = open_dataset(manifest, visit="redcap_event_name")
    assert dataset.rows["weight"].tolist() == ["50", "", ""]
    assert dataset.rows["sex"].tolist() == ["f", "f", "m"]
    assert dataset.warnings[0].startswith("Took the sex from another event for 1 record")


def test_ids_that_became_visits_join_their_labels_and_need_no_such_column_later():
    manifest = study(["P1_a,ann", "P1_b,ann"], "patient,person")
    Path("lab.csv").write_text("person,patient,label\nann,P1_b,0\nann,P1_a,1")
    dataset = open_dataset(manifest, patient="person", visit="patient", labels="lab.csv")
    assert dataset.rows["label"].tolist() == [1, 0]
    levels = {"visit": "patient"}
    assert level_columns_among(["path", "patient"], levels) == {}
    assert level_columns_among(["path", "patient", "visit"], levels) == {"visit": "visit"}
    assert level_columns_among(["path", "person", "patient"], levels, ["patient"]) == levels


def noticed(keys=None, patients="P{}", **columns):
    """The warnings on twelve people with two rows each. A column gives both rows' cells."""
    rows = [
        {"path": f"{n}-{k}.wav", "patient": patients.format(n, k), "label": n % 2}
        | {name: str(cells[k]).format(n) for name, cells in columns.items()}
        for n in range(12)
        for k in range(2)
    ]
    options = DataSettings(**keys or {})
    return unnamed_level_warnings(read_manifest(write_rows(pd.DataFrame(rows)), options=options))


@pytest.mark.parametrize(
    ("column", "cells", "level"),
    [
        ("device", ("A", "B"), "device"),
        ("Mic No", (1, 2), "device"),
        ("source", ("Pixel 3", "iPhone"), "device"),
        ("recorder_id", ("r{}", "r{}"), "device"),
        ("DeviceID", (1, 2), "device"),
        ("visit", (1, 2), "visit"),
        ("VISITNUM", (1, 2), "visit"),
        ("when", ("2024-01-{:02d}", "2024-03-{:02d}"), "visit"),
        ("stage", ("baseline", "month 2"), "visit"),
        ("cough_type", ("passive", "forced"), "sound"),
        ("what", ("cough", "vowel-a"), "sound"),
    ],
)
def test_a_column_that_looks_like_a_level_is_named_with_its_key(column, cells, level):
    cells = [str(cell).replace(":02d", ":0>2") for cell in cells]
    (warning,) = noticed(**{column: cells})
    name = column.lower().replace(" ", "_")
    assert f"data.{level}={name}" in warning and "2024" not in warning
    assert noticed({level: column}, **{column: cells}) == []
    assert noticed({level: "none"}, **{column: cells}) == []


@pytest.mark.parametrize(
    "columns",
    [
        {"age": ("3{}", "3{}"), "has_phone": ("yes", "yes"), "visit_date": ("d{}", "d{}")},
        {"sound_prediction_score": ("0.1{}", "0.7{}"), "take": (1, 2)},
        {"cough_days": ("{}", "{}"), "fever": ("no", "")},
    ],
)
def test_ordinary_columns_are_not_taken_for_levels(columns):
    assert noticed(**columns) == []


def test_any_other_category_that_varies_within_patients_is_said():
    (warning,) = noticed(position=("front", "back"))
    assert "differ in position" in warning and "data.sound" in warning


@pytest.mark.parametrize(
    "ids", ["P{}_v{}", "P{}v{}", "{}-visit{}", "P{}.{}", "P{}_0{}", "a{}b_month{}"]
)
def test_ids_that_are_visits_of_one_person_are_noticed_but_not_published(ids):
    (warning,) = noticed(patients=ids)
    assert "24 ids look like visits" in warning and ids.format(0, 1) in warning
    assert ids.format(0, 1) not in without_names([warning])[0]


@pytest.mark.parametrize("ids", ["person-{1}{0}", "site{1}_{0}", "0{1}-399-00{0:02d}", "{0}{1}"])
def test_ordinary_ids_are_not(ids):
    assert noticed(patients=ids) == []


def test_a_column_of_the_people_behind_the_ids_is_noticed():
    (warning,) = noticed(patients="x{1}y{0}", person_id=("p{}", "p{}"))
    assert "data.patient=person_id" in warning


def test_one_large_group_does_not_hide_the_other_people_behind_the_ids():
    ids = [f"P{n}_v{k}" for n in range(12) for k in range(15 if n == 0 else 2)]
    rows = pd.DataFrame({"path": [f"{each}.wav" for each in ids], "patient": ids, "label": 0})
    (warning,) = unnamed_level_warnings(read_manifest(write_rows(rows)))
    assert "22 ids look like visits" in warning


def test_a_site_that_varies_is_said_with_what_was_done():
    (warning,) = noticed(site=("A", "B"))
    assert "within 12 patients" in warning and "commonest" in warning and "data.device" in warning
    (warning,) = noticed({"visit": "visit"}, site=("A", "B"), visit=(1, 2))
    assert "Each visit counts at its own site" in warning
