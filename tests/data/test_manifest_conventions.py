"""Manifests as annotation tools, survey tools and spreadsheets write them."""

from pathlib import Path

import pandas as pd
import pytest

import tbsearch
from tbsearch import InputError
from tbsearch.cli.main import main
from tbsearch.config.settings import DataSettings
from tbsearch.data.tables.manifest import read_manifest
from tbsearch.data.tables.manifest_columns import inherit_column_names
from tests.helpers import open_dataset, read_rows, write_noise, write_rows

CUT, WHOLE = (0.5, 0.75), (0, 2)
RAVEN = "Begin Time (s),End Time (s),Delta Time (s),Low Freq (Hz)"
ELAN = ",".join(
    f"{name} - {form}"
    for name in ("Begin Time", "End Time", "Duration")
    for form in ("hh:mm:ss.ms", "ss.msec", "msec")
)


def stretch(header, cells, **keys):
    write_noise("a.wav", seconds=2)
    Path("m.csv").write_text(f"path,patient,label,{header}\na.wav,p,1,{cells}\n")
    (clip,) = open_dataset("m.csv", **keys).clips
    return clip.first / clip.sample_rate, clip.stop / clip.sample_rate


@pytest.mark.parametrize(
    ("header", "cells", "expected"),
    [
        *(
            (names, "0.5,0.75", CUT)
            for names in (
                *("start,stop", "begin,end", "tmin,tmax", "xmin,xmax", "onset,offset"),
                *(
                    "StartTime,EndTime",
                    "t_start,t_end",
                    "segment_begin,segment_end",
                    "start,offset",
                ),
            )
        ),
        *(
            (names, "0.5,0.25", CUT)
            for names in ("start,duration", "offset,duration", "onset,dur", "tbeg,tdur")
        ),
        ("start_ms,end_ms", "500,750", CUT),
        ("start (ms),duration_s", "500,0.25", CUT),
        ("start,end", "500 ms,0.75s", CUT),
        ("start_time,end_time", "00:00:00.500,0:00.75", CUT),
        ("start_time,end_time", "00:00,00:01", (0, 1)),
        (RAVEN, "0.5,0.75,0.25,100.5", CUT),
        (f"{RAVEN},File Offset (s),Beg File Samp (samples)", "60.5,60.75,0.25,9,0.5,8000", CUT),
        (ELAN, "00:00:00.500,0.5,500,00:00:00.750,0.75,750,00:00:00.250,0.25,250", CUT),
        ("segment_begin,segment_end", "0.5,-1", (0.5, 2)),
        ("start,end,duration", "0.5,0.75,2", CUT),
        ("duration", "2.0", WHOLE),
        ("duration", "21", WHOLE),
        ("start,end", "2026-03-02T09:14:05.120+02:00,2026-03-02 09:21:47", WHOLE),
        ("start_time,end_time", "09:14:00,09:21:47", WHOLE),
        ("time_to_positivity,distance_from_mic,tmax,send", "12.5,0.5,38.5,1", WHOLE),
        ("start,end,onset", "0.5,0.75,14", CUT),
        ("onsetTime,offsetTime", "0.5,0.75", CUT),
        ("start_us,end_us", "500000,750000", CUT),
        ("onset,symptom_onset,treatment_start,onset_days", "sudden,14,2021,1.5", WHOLE),
        ("cough_duration,events", "3,2", WHOLE),
        ("start,end,cough_duration,cough_start", "0.5,0.75,3,61.5", CUT),
    ],
)
def test_times_are_read_by_their_convention(header, cells, expected):
    assert stretch(header, cells) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("header", "cells", "named", "keys", "expected"),
    [
        ("offset", "0.5", "offset could be", {"start": "offset"}, (0.5, 2)),
        ("offset,end", "0.5,0.75", "offset could be", {"start": "offset"}, CUT),
        ("start,offset,duration", "0.5,1,0.25", "offset could be", {"duration": "duration"}, CUT),
        ("start,begin,end", "0.1,0.5,0.75", "start or begin", {"start": "begin"}, CUT),
        (
            "cough_start,cough_end",
            "0.5,0.75",
            "cough_start looks",
            {"start": "cough_start", "end": "cough_end"},
            CUT,
        ),
        (
            "start,clip_len_end_ms",
            "0.5,750.0001",
            "clip_len_end_ms looks",
            {"end": "clip_len_end_ms"},
            CUT,
        ),
        ("coughStart", "0.5", "coughstart looks", {"start": "coughStart"}, (0.5, 2)),
        ("end,duration", "0.75,0.25", "but no start", {"duration": "duration"}, CUT),
        ("start,length", "0.5,172", "length looks", {"duration": "none"}, (0.5, 2)),
        (
            "start_time,end_time",
            "09:14,09:21",
            "or the time of day",
            {"start": "none", "end": "none"},
            WHOLE,
        ),
        ("from,to", "0.5,0.75", "from looks", {"start": "from", "end": "to"}, CUT),
        (
            "start,clip_duration",
            "0.5,0.25",
            "clip_duration looks",
            {"duration": "clip_duration"},
            CUT,
        ),
        (
            "start_sample,end_sample",
            "8000,12000",
            "start_sample looks",
            {"start": "none", "end": "none"},
            WHOLE,
        ),
        ("duration", "0.75", "duration is less", {"duration": "duration"}, (0, 0.75)),
        ("duration", "0.75", "duration is less", {"duration": "none"}, WHOLE),
    ],
)
def test_a_doubtful_column_is_named_and_a_key_settles_it(header, cells, named, keys, expected):
    with pytest.raises(InputError, match=named):
        stretch(header, cells)
    assert stretch(header, cells, **keys) == pytest.approx(expected)


def test_times_of_day_that_vary_within_a_file_are_not_ignored():
    with pytest.raises(InputError, match="varies within a file"):
        stretch("start_time", "05:10:00\na.wav,p,1,05:10:30")


@pytest.mark.parametrize("header", ["start,end", "onset,offset", "cough_start,cough_end"])
def test_times_that_were_passed_over_stay_so_in_a_cleaned_manifest_and_in_predict(header):
    keys = {"start": "none", "end": "none"}
    assert stretch(header, "0.5,0.75", **keys) == WHOLE
    tbsearch.check("m.csv", out="clean.csv", **{f"data.{role}": "none" for role in keys})
    assert open_dataset("clean.csv").clips[0].seconds == 2
    run = DataSettings(manifest=Path("m.csv").absolute(), **keys)
    assert inherit_column_names(DataSettings(manifest="m.csv"), run).end == "none"


def test_days_of_coughing_beside_a_start_are_not_seconds():
    with pytest.raises(InputError, match="the clip's or the illness's"):
        stretch("start,duration", "0.5,14\na.wav,q,1,0.7,1")


def test_a_run_of_format_1_goes_on_reading_as_it_did():
    assert stretch("start,stop,cough_end", "0.5,0.75,9.5", strict=False) == (0.5, 2)


def faults(ids, /, **keys):
    rows = pd.DataFrame({"path": [f"{n}.wav" for n in range(len(ids))], "patient": ids, "label": 1})
    return read_manifest(write_rows(rows), options=DataSettings(**keys)).faults


@pytest.mark.parametrize(
    "ids",
    [
        ["007", "7"],
        ["7", "7.0"],
        ["P7", "P007"],
        ["'012", "012"],
        ["1234", "1,234"],
        ["a", "1.23457E+11"],
        ["a", "1,23457E+11"],
        ["a", "1e+05"],
        ["123000", "1.23000e+5"],
        ["a", "123456789012345000"],
        ["a", "1-Mar"],
        ["a", "Sep-02"],
        ["a", "#N/A"],
        ["a", "nan"],
    ],
)
def test_damaged_ids_are_refused_by_row_unless_they_are_meant(ids):
    (fault,) = faults(ids)
    assert fault.row == 3 and "data.ids=literal" in fault.cause
    assert not faults(ids, ids="literal")


def test_ids_that_only_resemble_damage_pass():
    assert not faults(
        ["007", "070", "700", "3.1", "3.10", "3.01", "12e45", "MAR-01", "NA", "123456789012345670"]
    )


REDCAP = """record_id,redcap_event_name,redcap_repeat_instance,tb_status,weight,audio_file,mic
1,first,,1,60,,
1,first,1,,,a.wav,near
1,second,,,55,,
1,second,1,,,b.wav,
2,first,,0,70,,
2,second,1,,,c.wav,
3,first,,0,80,,
"""


def test_a_redcap_export_gives_each_file_its_patients_values():
    Path("m.csv").write_text(REDCAP)
    manifest = read_manifest(Path("m.csv"))
    assert manifest.rows[["patient", "label", "weight", "mic"]].to_dict("split") == {
        "index": [3, 5, 7],
        "columns": ["patient", "label", "weight", "mic"],
        "data": [["1", 1, "60", "near"], ["1", 1, "55", ""], ["2", 0, "70", ""]],
    }
    assert not manifest.faults and manifest.warnings == [
        "Took the label from another event for 2 records. This concerns 1, 2.",
        "Left out, for having no file: 1 record. This concerns 3.",
    ]
    Path("m.csv").write_text(REDCAP + "2,third,,1,70,,\n")
    assert "could be 0 (row 6) or 1 (row 9)" in read_manifest(Path("m.csv")).faults[0].cause


def test_a_redcap_records_first_row_may_hold_its_study_id_and_a_file():
    header = "record_id,redcap_repeat_instance,participant_id,age,label,path"
    Path("m.csv").write_text(f"{header}\n1,,A,40,1,a.wav\n1,1,,,,b.wav\n")
    rows = read_manifest(Path("m.csv")).rows
    assert rows[["patient", "age", "label"]].to_numpy().tolist() == [["A", "40", 1]] * 2


def test_record_id_names_a_patient_only_in_redcap():
    Path("m.csv").write_text("record_id,path,label\n1,a.wav,1\n")
    with pytest.raises(InputError, match="no column patient"):
        read_manifest(Path("m.csv"))


def test_check_refuses_the_cohorts_that_a_run_refuses(cohort, capsys):
    rows = read_rows(cohort).drop_duplicates("patient").groupby("label").head(6)
    few = rows.groupby("label").head(4)
    for table, keys, code in [
        (rows, [], 0),
        (rows.assign(events=["fever", "2"] * 6), [], 0),
        (rows.assign(events=""), [], 0),
        (few, [], 2),
        (few, ["folds.kind=holdout"], 0),
        (rows.assign(label=0), [], 2),
        (rows.drop(columns="patient"), [], 2),
    ]:
        assert main(["check", f"data={write_rows(table)}", *keys]) == code
    assert "at least 6 patients of each class" in capsys.readouterr().err
    assert "4 positive and 4 negative" in tbsearch.check(write_rows(few)).refusal


def test_check_keeps_diagnoses_beside_marked_coughs(recordings):
    rows = read_rows(recordings).query("events != ''").head(12).assign(label=[0, 1] * 6)
    assert tbsearch.check(write_rows(rows)).sites["positive"].iloc[-1] == 6
    assert tbsearch.check(write_rows(rows), task="detection").sites["positive"].iloc[-1] == 12
