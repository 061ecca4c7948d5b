"""Real audio in the shape of studies with devices, visits and kinds of sound.

No public study at hand has those levels, so each is put together from plain ones.
"""

import warnings

import numpy as np
import pandas as pd
import soundfile
from scipy import signal

import tbsearch
from benchmarks.accuracy import QUIET
from benchmarks.harness import STUDIES, run_command
from tbsearch.data.tables.manifest import read_manifest
from tbsearch.search.execution.runtime import ray_session

PHONES = {"phone-a": None, "phone-b": (250, 6000, 2500), "phone-c": (120, 3800, 900)}
"""Simulated: each phone's pass band and resonance, in Hz. The first is the recording itself."""
_SEEDS = (1, 2, 3)


def read_study(name):
    rows = read_manifest(STUDIES[name]).rows[["path", "start", "end", "patient", "label"]]
    return rows.assign(end=rows["end"].replace(np.inf, np.nan))


def through_phone(samples, rate, phone, rng):
    if PHONES[phone] is None:
        return samples
    low, high, resonance = PHONES[phone]
    band = signal.butter(2, [low, min(high, 0.49 * rate)], "bandpass", fs=rate, output="sos")
    peak = signal.lfilter(*signal.iirpeak(resonance, 2, fs=rate), samples)
    heard = 0.5 * signal.sosfilt(band, samples + peak)
    return (heard + rng.normal(0, 2e-4, len(heard))).clip(-1, 1)


def on_three_phones(folder):
    """Every cough of `coughs-sex`, on each phone."""
    rows = read_study("coughs-sex")
    parts = []
    rng = np.random.default_rng(0)
    for phone in PHONES:
        paths = {}
        for number, path in enumerate(rows["path"].unique()):
            samples, rate = soundfile.read(path)
            paths[path] = folder / f"{phone}-{number}.flac"
            soundfile.write(paths[path], through_phone(samples, rate, phone, rng), rate)
        parts.append(rows.assign(path=rows["path"].map(paths), phone=phone))
    return pd.concat(parts, ignore_index=True)


def confounded(phones):
    """Everyone is on the first phone, negatives also on the second, and positives on the third."""
    second = phones["label"].map({0: "phone-b", 1: "phone-c"})
    return phones[(phones["phone"] == "phone-a") | (phones["phone"] == second)]


def with_visits():
    """Half of those with four coughs or more gave them at two visits. Ten pairs of others, one of
    each label, stand for people whose label changed."""
    rows = read_study("coughs-sex").assign(visit="baseline")
    by_patient = rows.groupby("patient")
    is_late = by_patient.cumcount() >= by_patient["label"].transform("size") / 2
    counts = rows["patient"].value_counts().sort_index()
    seen_twice = counts.index[counts >= 4][::2]
    rows.loc[is_late & rows["patient"].isin(seen_twice), "visit"] = "month-2"
    labels = by_patient["label"].first().drop(seen_twice)
    people = dict(zip(labels.index[labels == 0][:10], labels.index[labels == 1], strict=False))
    rows.loc[rows["patient"].isin(people), "visit"] = "month-2"
    return rows.assign(patient=rows["patient"].replace(people))


def with_kinds():
    """Each person of `coughs-sex` also gets the lung sounds of a child with their label, as their
    breath, and an unrelated adult's vowel. A tenth lack the one, and a tenth the other."""
    coughs = read_study("coughs-sex")
    rng = np.random.default_rng(0)
    labels = coughs.groupby("patient")["label"].first()
    lungs = read_study("lungs")
    voices = read_study("voices")
    breaths = {}
    for label, children in lungs.groupby("label")["patient"]:
        people = labels.index[labels == label]
        breaths |= dict(zip(rng.permutation(children.unique()), people, strict=False))
    vowels = dict(zip(rng.permutation(voices["patient"].unique()), labels.index, strict=False))
    parts = [coughs.assign(kind="cough")]
    for kind, rows, owners in (("breath", lungs, breaths), ("vowel", voices, vowels)):
        kept = {name: owner for name, owner in owners.items() if rng.random() >= 0.1}
        rows = rows.assign(patient=rows["patient"].map(kept), kind=kind).dropna(subset="patient")
        parts.append(rows.assign(label=rows["patient"].map(labels)))
    return pd.concat(parts, ignore_index=True)


def write_shapes(folder):
    """Write each shape's manifest, and return their paths by name."""
    phones = on_three_phones(folder)
    tables = {"phones": phones, "confounded": confounded(phones)}
    tables |= {"visits": with_visits(), "kinds": with_kinds()}
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return {name: folder / f"{name}.csv" for name in tables}


def shapes(scratch):
    """The test AUC of `auto` in each shape, as a mean over seeds, with and without its keys."""
    manifests = write_shapes(scratch) | {"plain": STUDIES["coughs-sex"]}
    phone = {"data.device": "phone"}
    cases = {
        "one phone": ("plain", {}),
        "three phones, averaged": ("phones", {}),
        "three phones": ("phones", phone),
        "an unseen phone": ("phones", phone | {"folds.kind": "device"}),
        "confounded": ("confounded", phone),
        "confounded, balanced": ("confounded", phone | {"protocol.balance": "device"}),
        "visits": ("visits", {"data.visit": "visit"}),
        "three kinds, averaged": ("kinds", {}),
        "three kinds": ("kinds", {"data.sound": "kind"}),
    }
    figures = {}
    with ray_session(), warnings.catch_warnings(action="ignore"):
        for number, (case, (name, keys)) in enumerate(cases.items()):
            keys = keys | QUIET | {"protocol.final": False}
            runs = [
                tbsearch.run("auto", manifests[name], out=scratch / f"{number}-{s}", seed=s, **keys)
                for s in _SEEDS
            ]
            figures[case] = pd.DataFrame(map(_figures, runs)).mean().round(3).to_dict()
            print(case, figures[case], flush=True)
    return figures


def _figures(run):
    summary = run.record
    auc = summary.metrics["auc"]
    figures = {"auc": auc.mean, "interval_width": auc.ci[1] - auc.ci[0]}
    figures["sensitivity_at_0.9"] = summary.who.sensitivity.value
    if device := summary.device:
        figures |= {"within_devices": device.within.mean, "device_alone": device.alone.mean}
        figures["warned"] = any("Device alone" in warning for warning in summary.warnings)
        if device.agreement:
            figures["same_decision"] = device.agreement.same_decision.mean
    for sound in summary.sounds:
        figures |= {f"{sound.sound}_alone": sound.alone.mean, f"{sound.sound}_weight": sound.weight}
    return figures


def three_devices(scratch):
    """A cold `tbsearch run` on one phone, and on three with and without `data.device`."""
    phones = write_shapes(scratch)["phones"]
    cases = {
        "one": [f"data={STUDIES['coughs-sex']}"],
        "three_averaged": [f"data={phones}"],
        "three": [f"data={phones}", "data.device=phone"],
    }
    return {
        f"{name}_s": run_command(scratch, name, *keys, report=True)["wall_s"]
        for name, keys in cases.items()
    }
