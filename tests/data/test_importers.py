import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import soundfile

import tbsearch
from tbsearch.cli.main import main
from tests.helpers import open_dataset, write_noise

SOUND = object()
EXTRAS = "participant,Country,HIVstatus,"
EXTRAS += "Microbiologicreferencestandard,Sputumxpertreferencestandard,Xpertcombinedsemiquant"
TREES = {
    "coda": {
        "meta_data/CODA_TB_Solicited_Meta_Info.csv": "participant,filename,sound_prediction_score\n"
        "007,a.wav,0.9\nP2,b.wav,0.9\nP2,absent.wav,0.9\nP3,c.wav,0.9",
        "meta_data/Clinical/CODA_TB_Clinical_Meta_Info.csv": "participant,age,fever,tb_status\n"
        "007,30,Not sure,1\nP2,41,No,0",
        "meta_data/CODA_TB_additional_variables_train.csv": f"{EXTRAS}\n"
        "007,UG,Negative,TB Positive,TB Positive,High\nP2,VN,Positive,TB Negative,TB Negative,",
        **{f"raw_data/solicited_data/{name}.wav": SOUND for name in "abc"},
    },
    "coda-longitudinal": {
        "CODA_TB_Longitudnal_Meta_Info.csv": "filename,participant\na.wav,007\nb.wav,P2",
        "coda_tb_clinical_meta_info.csv": "tb_status,participant\n1,007\n0,P2",
        **{f"longitudinal_data/1/{name}.WAV": SOUND for name in "ab"},
    },
    "tbscreen": {
        "Passive_coughs/Passive_coughs.csv": "path,subject,device,Label,age,Permission_sound\n"
        "x.1,007,pixel,TB,30,Yes\nsecret,P9,yeti,TB,30,No\nabsent/x.1,P2,yeti,NTB,41,Yes",
        "Forced_coughs/Forced_coughs.csv": "path,subject,device,Label,age,Permission_sound\n"
        "x.1,P2,codec,NTB,41,Yes",
        "Passive_coughs/Audio_files/x.1.wav": SOUND,
        "Passive_coughs/Audio_files/secret.wav": SOUND,
        "Forced_coughs/Audio_files/x.1.wav": SOUND,
    },
    "cidrz": {
        "Metadata and Codebook/GHAI_Final_Data_2023.csv": "barcode,ground_truth_tb,age,"
        "facility_code,fever,xpert\n01-399-0001,pos,30,Kan,1,high\n02-399-0002,neg,41,Cha,0,\n"
        "02-399-0003,,50,Cha,0,",
        "Kanyama Phone A/rec_01-399-0001 (1).wav": SOUND,
        "Kanyama Phone A/rec_01-399-0001.wav": SOUND,
        "Audio-Recorder-Chawama/02-399-0002 (1).wav": SOUND,
        "Audio-Recorder-Chawama/02-399-0003.wav": SOUND,
        "Audio-Recorder-Chawama/test.wav": SOUND,
    },
    "coswara": {
        "combined_data.csv": "id,a,g,l_c,covid_status\n007,30,male,India,positive_mild\n"
        "P2,41,female,India,healthy\nP3,50,male,India,resp_illness_not_identified",
        **{f"20200413/{name}/cough-heavy.wav": SOUND for name in ("007", "P2", "P3")},
        "20200413/007/breathing-deep.wav": SOUND,
    },
    "coughvid": {
        "metadata_compiled.csv": ",uuid,cough_detected,status\n"
        "0,007,0.9,COVID-19\n1,P2,0.8,healthy\n2,P3,0.9,",
        **dict.fromkeys(["007.webm", "P2.ogg", "P2.wav", "P3.wav", "._007.wav"], SOUND),
    },
    "covid19-cough": {
        "metadata.json": json.dumps(
            [
                {"filename": "007.mp3", "covid19": True, "source": "call-center", "verified": True},
                {"filename": "P2.mp3", "covid19": False, "source": "telegram"},
            ]
        ),
        **dict.fromkeys(["raw/007.mp3", "raw/P2.mp3"], SOUND),
    },
    "sharan": {
        "Datasheet.xlsx": pd.DataFrame(
            {
                "ID": ["007", "P2"],
                "Cough (Yes (1)/No (0))": [1, 0],
                "Test Recording (Yes (1)/No (0))": [0, 1],
            }
        ),
        "Data/007.txt": "0.02\t0.05\t\n",
        **dict.fromkeys(["Data/007.wav", "Data/P2.wav"], SOUND),
    },
    "folders": {"TB/007/a.wav": SOUND, "NTB/P2/visit 1/a.flac": SOUND, "NTB/P2/notes.txt": "x"},
}
COLUMNS = {
    "coda": {"age", "fever", "site", "hiv_status"},
    "tbscreen": {"age", "device", "cough_type", "sound"},
    "cidrz": {"age", "site", "device", "fever"},
    "coswara": {"age", "sex", "country", "cough_type", "sound"},
    "coughvid": {"cough_detected"},
    "covid19-cough": {"site"},
    "sharan": {"events", "part"},
}


def plant(tree):
    for seed, (name, content) in enumerate(tree.items()):
        (path := Path("download/deeper", name)).parent.mkdir(parents=True, exist_ok=True)
        if content is SOUND:
            write_noise(path, seed, format="WAV")
        elif isinstance(content, str):
            path.write_text(content)
        else:
            content.to_excel(path, index=False)


@pytest.mark.parametrize("kind", TREES)
def test_an_import_gives_a_manifest_that_loads(kind, capsys):
    plant(TREES[kind])
    for original in Path().rglob("*0001.wav"):
        shutil.copy(original, original.with_stem(f"{original.stem} (1)"))
    folder = "download/deeper" if kind == "folders" else "download"
    assert main(["import", kind, folder, "out=lists/m.csv"]) == 0
    dataset = open_dataset("lists/m.csv", marked=kind == "sharan")
    ids = ("01-399-0001", "02-399-0002") if kind == "cidrz" else ("007", "P2")
    assert dataset.patients["label"].to_dict() == dict(zip(ids, (1, 0), strict=True))
    assert len(dataset.clips) == 2 and all(soundfile.info(path) for path in dataset.rows["path"])
    assert set(pd.read_csv("lists/m.csv")) == {"path", "patient", "label", *COLUMNS.get(kind, ())}
    left_out = capsys.readouterr().out.count("1 row left out")
    assert left_out == {"coda": 2, "tbscreen": 2, "cidrz": 3, "coswara": 2, "coughvid": 1}.get(
        kind, 0
    )


@pytest.mark.parametrize(
    ("kind", "tree", "cause"),
    [
        ("coda", {"a.wav": SOUND}, r"has no file \*Solicited"),
        ("coda", {"a.zip": "x"}, "Unpack any archives"),
        ("folders", {"a.wav": SOUND}, "not in a folder class/patient"),
        (
            "coswara",
            {"a.wav": SOUND, "combined_data.csv": "id,covid_status\na,x\na,y"},
            "row 3: id a has two",
        ),
    ],
)
def test_a_folder_in_another_layout_is_refused(kind, tree, cause):
    plant(tree)
    with pytest.raises(tbsearch.InputError, match=cause):
        tbsearch.import_dataset(kind, "download")


def test_cidrz_names_its_doubtful_files_and_takes_corrections():
    mistyped, misplaced = "Kanyama Phone B/1-399-0001.wav", "Kanyama Phone C/02-399-0002.wav"
    more = [mistyped, misplaced, "Chawama Phone A/02-399-0002.wav"]
    plant(TREES["cidrz"] | dict.fromkeys(more, SOUND))
    with pytest.warns(UserWarning) as warned:
        table = tbsearch.import_dataset("cidrz", "download")
    assert set(table["device"]) == {"phone a", "phone c", "audio recorder"}
    texts = {text.partition(":")[0]: text for text in (str(w.message) for w in warned)}
    assert mistyped in texts["Left out, for a barcode that the table lacks"]
    assert "rec_01-399-0001 (1).wav" in texts["Kept, though of one patient and device"]
    assert texts["Kept, though in the folder of another site than the patient's"].endswith(
        misplaced
    )

    fixes = f"1-399-0001.wav,01-399-0001\n{misplaced},01-399-0001\nrec_01-399-0001 (1).wav,\n"
    Path("fixes.csv").write_text(f"file,barcode\n{fixes}")
    with pytest.warns(UserWarning) as warned:
        table = tbsearch.import_dataset("cidrz", "download", corrections="fixes.csv")
    assert table.groupby("patient").size().tolist() == [3, 2]
    assert not any(str(w.message).startswith("Kept") for w in warned)
    Path("fixes.csv").write_text("file,barcode\n02-399-0002.wav,\nx.wav,\ntest.wav,9")
    with pytest.raises(tbsearch.InputError, match=r"(?s)2: .* could be .*3: .*4: .* no barcode 9"):
        tbsearch.import_dataset("cidrz", "download", corrections="fixes.csv")


@pytest.mark.parametrize("clinics", [2, 3])
def test_folders_with_another_level_need_their_layout(clinics):
    plant({f"{n % 2}/clinic{n % clinics}/P{n}/a.wav": SOUND for n in range(6)})
    with pytest.raises(tbsearch.InputError, match=r"second folder or the third.*layout="):
        tbsearch.import_dataset("folders", "download/deeper")
    table = tbsearch.import_dataset("folders", "download/deeper", layout="class/site/patient")
    assert (table["patient"].nunique(), table["site"].nunique()) == (6, clinics)


def test_visits_are_not_taken_for_patients_nor_two_clinics_numbers_for_one():
    plant({f"{n % 2}/P{n}/visit{visit}/a.wav": SOUND for n in range(3) for visit in (1, 2)})
    with pytest.warns(UserWarning, match="second folder is taken for the patient"):
        assert tbsearch.import_dataset("folders", "download/deeper")["patient"].nunique() == 3
    with pytest.warns(UserWarning, match="repeat from site to site"):
        table = tbsearch.import_dataset("folders", "download/deeper", layout="class/site/patient")
    assert table["patient"].nunique() == 6


@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        ("cidrz", "data.device=device"),
        ("tbscreen", "data.device=device data.sound=sound"),
        ("coswara", "data.sound=sound"),
    ],
)
def test_an_import_prints_the_command_that_uses_its_levels(kind, keys, capsys):
    plant(TREES[kind])
    assert main(["import", kind, "download", "out=my list.csv"]) == 0
    assert f"tbsearch run data='my list.csv' {keys}\n" in capsys.readouterr().out
    levels = dict(key.removeprefix("data.").split("=") for key in keys.split())
    assert len(open_dataset("my list.csv", **levels).exams) >= 2


def test_coswara_has_its_other_kinds_of_sound_on_request():
    plant(TREES["coswara"] | {"20200413/007/vowel-a.wav": SOUND, "20200413/007/other.wav": SOUND})
    coughs, everything = (
        set(tbsearch.import_dataset("coswara", "download", sounds=sounds)["sound"])
        for sounds in (None, "all")
    )
    assert all(kind.startswith("cough-") for kind in coughs)
    assert "vowel-a" in everything - coughs and "other" not in everything
