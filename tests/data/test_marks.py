from pathlib import Path

import pandas as pd
import pytest
from praatio import textgrid

import tbsearch
from tbsearch.data.marks.events import read_events
from tbsearch.errors import InputError
from tests.helpers import (
    REAL_DATA,
    needs_real_data,
    open_dataset,
    write_noise,
    write_rows,
)


@pytest.mark.parametrize(
    "form", ["long_textgrid", "short_textgrid", "utf-16", "audacity", "commas"]
)
def test_label_files_read_alike(form):
    spans = [(0.5, 0.75, "Cough 1"), (1.0, 1.5, "cough 2")]
    if form in ("audacity", "commas"):
        text = "0.5\t0.75\tCough 1\r\n\\\t100.0\t900.0\r\n\r\n1.0\t1.5\tcough 2\r\n"
        Path("marks").write_text(text.replace(".", ",") if form == "commas" else text)
    else:
        grid = textgrid.Textgrid()
        grid.addTier(textgrid.IntervalTier("sounds", spans, 0, 2))
        grid.addTier(textgrid.PointTier("notes", [(0.1, "door")], 0, 2))
        grid.save("marks", form.replace("utf-16", "long_textgrid"), includeBlankSpaces=True)
        Path("marks").write_text(
            Path("marks").read_text(), "utf-16" if form == "utf-16" else "utf-8"
        )
    assert read_events(Path("marks")) == [(0.5, 0.75, "cough 1"), (1.0, 1.5, "cough 2")]


def test_faults_in_labels_are_listed_by_row_and_kinds_are_never_guessed():
    files = {
        "good": "0.2\t0.6\tcough",
        "late": "0.2\t9\tcough",
        "words": "from\tto",
        "point": "1\t1",
    }
    for name, text in files.items():
        Path(name).write_text(text)
    rows = pd.DataFrame(
        {"events": [*files, "gone", "", ""], "label": [1, 1, 1, 1, 1, 1, 0], "start": 0.3}
    )
    rows["path"] = [write_noise(f"{n}.wav", n, 1) for n in rows.index]
    with pytest.raises(tbsearch.InputError) as refusal:
        open_dataset(write_rows(rows), marked=True)
    causes = [
        "ends at 9 s",
        "line 1: expected a start",
        "not a stretch",
        "cannot be read",
        "events is empty",
    ]
    for row, (line, cause) in enumerate(
        zip(str(refusal.value).splitlines()[1:], causes, strict=True), 3
    ):
        assert f"row {row}:" in line and cause in line

    manifest = write_rows(rows.iloc[[0, -1]])
    Path("good").write_text("0.4 0.5 class 1\n0.6 0.7 class 2\n0.8 0.9 class 1")
    with pytest.raises(tbsearch.InputError, match="several kinds of sound: class 1, class 2"):
        open_dataset(manifest, marked=True)
    assert len(open_dataset(manifest, marked=True, event_labels="class 1").events[0]) == 2
    Path("good").write_text("0.2\t0.6\tcough\n0.7\t0.9\tspeech")
    with pytest.raises(tbsearch.InputError, match="several kinds of sound: cough, speech"):
        open_dataset(manifest, marked=True)
    coughs, none = open_dataset(manifest, marked=True, event_labels="Cough").events
    assert coughs.tolist() == [[0, pytest.approx(0.3)]] and not len(none)


@needs_real_data
def test_the_real_recordings_have_the_papers_coughs():
    dataset = open_dataset(REAL_DATA / "coughvid-segmented" / "recordings.csv", marked=True)
    assert (len(dataset.events), sum(map(len, dataset.events))) == (295, 683)


def grid(intervals, points=(), xmin=0):
    """A TextGrid in the long format, with times written as they are given."""
    tiers = [
        ("IntervalTier", "intervals", intervals, "xmin xmax text"),
        ("TextTier", "points", points, "number mark"),
    ]
    text = f'File type = "ooTextFile"\nObject class = "TextGrid"\n\nxmin = {xmin}\nxmax = 2\n'
    text += "tiers? <exists>\nsize = 2\nitem []:\n"
    for number, (kind, plural, marks, names) in enumerate(tiers, 1):
        text += f'item [{number}]:\nclass = "{kind}"\nname = "t{number}"\nxmin = {xmin}\nxmax = 2\n'
        text += f"{plural}: size = {len(marks)}\n"
        for place, (*times, label) in enumerate(marks, 1):
            values = zip(names.split(), [*times, f'"{label}"'], strict=True)
            text += f"{plural} [{place}]:\n" + "".join(f"{k} = {v}\n" for k, v in values)
    Path("marks").write_text(text)
    return Path("marks")


def test_a_textgrids_numbers_keep_their_sign_and_exponent():
    assert read_events(grid([("1e-05", "1.5E+0", 'a ""b"" [1]!')])) == [(1e-5, 1.5, 'a "b" [1]!')]
    assert read_events(grid([(-0.02, 0.5, "cough")], xmin=-0.02)) == [(0, 0.5, "cough")]
    with pytest.raises(InputError, match=r"-0\.3 to 0\.5 s is not"):
        read_events(grid([(-0.3, 0.5, "cough")], xmin=-0.3))
    Path("marks").write_text(grid([(0, 1, "a"), (1, 2, "b")]).read_text()[:-120])
    with pytest.raises(InputError, match="not a valid TextGrid"):
        read_events(Path("marks"))


def test_coughs_marked_as_points_are_never_passed_over():
    for around, point in [("", "cough"), ("", "x"), ("speech", "cough")]:
        with pytest.raises(InputError, match=r"tier t2: the point at 0\.7 s"):
            read_events(grid([(0, 2, around)], [(0.7, point)]))
    assert read_events(grid([(0.5, 1, "cough")], [(0.7, "peak")])) == [(0.5, 1, "cough")]
    assert read_events(grid([(0.5, 1, "cough")], [(1.7, "door")]), ["cough"]) == [(0.5, 1, "cough")]


def test_a_raven_table_gives_each_selection_once():
    header = "Selection,View,Channel,Begin Time (s),End Time (s),Low Freq (Hz),Annotation"
    rows = [f"1,{view} 1,1,0.5,0.75,80.0,Cough" for view in ("Waveform", "Spectrogram")]
    for lines, events in [([header, *rows], [(0.5, 0.75, "cough")]), ([header], [])]:
        Path("marks").write_text("\r".join(lines).replace(",", "\t") + "\r")
        assert read_events(Path("marks")) == events
    Path("marks").write_text(f"{header},Begin File\n{rows[0]},a.wav\n{rows[1]},b.wav\n")
    with pytest.raises(InputError, match="marks several recordings"):
        read_events(Path("marks"))
