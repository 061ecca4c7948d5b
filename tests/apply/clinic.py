"""Synthetic people as a clinic would send them, with any fault."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import soundfile

RATE = 16000
STUDY, NEW = range(48), range(100, 130)


def cough(person, take):
    """0.3 s of fading noise, which is brighter in odd-numbered people: the positive ones."""
    voice, rng = np.random.default_rng(person), np.random.default_rng([person, take])
    times, hertz = np.arange(4800) / RATE, np.fft.rfftfreq(4800, 1 / RATE)
    level = np.interp(hertz, np.linspace(0, 8000, 30), voice.normal(0, 3, 30)) - hertz / 400
    level += (hertz > 2000) * (4 * (person % 2) + rng.normal(0, 2))
    sound = np.fft.irfft(np.fft.rfft(rng.normal(size=4800)) * 10 ** (level / 20))
    sound *= np.exp(-times / voice.uniform(0.07, 0.12))
    return sound / np.abs(sound).max() * rng.uniform(0.3, 0.7) + hiss(3e-4, 4800, person)


def hiss(level, length=4800, seed=0):
    return np.random.default_rng(seed).normal(0, level, length)


def write_people(people=NEW, audio=lambda clip, take: clip, takes=3, folder=".", **columns):
    """Return their manifest. A column is given as a function of the whole table, or as a value."""
    home, rows = Path(tempfile.mkdtemp(dir=folder)).absolute(), []
    for person in people:
        rng, label = np.random.default_rng([person, 99]), person % 2
        row = {"patient": f"person-{person}", "label": label, "site": "ab"[person // 2 % 2]}
        row["temp"] = round(rng.normal(36.8 + 0.4 * label, 0.5), 1)
        row["cd4"] = int(rng.uniform(200, 1300))
        row["fever"] = "yes" if rng.random() < 0.3 + 0.4 * label else "no"
        for take in range(takes):
            path = home / f"{person}-{take}.wav"
            soundfile.write(path, audio(cough(person, take), take), RATE, "FLOAT")
            rows.append(row | {"path": str(path)})
    pd.DataFrame(rows).assign(**columns).to_csv(home / "people.csv", index=False)
    return home / "people.csv"
