"""A seeded synthetic cohort: cough-like sounds with a planted class effect.

Each patient has a voice (pitch, resonances, tilt) and a hidden trait, `effect * label + N(0, 1)`,
which sets the gain of one frequency band. No classifier can expect to beat the trait's own AUC,
`Phi(effect / sqrt(2))`.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import soundfile
from filelock import FileLock
from scipy import fft

from tbsearch.base.files import digest, write_atomically
from tbsearch.config.settings import SyntheticSettings
from tbsearch.data.synthetic_recordings import write_recording
from trainables.examples import Array

BAND_HZ = (1800, 3000)
_DB_PER_TRAIT = 5.0
_PREVALENCE = 0.4
_SITES = {"synthetic-north": (0.0, 3e-4), "synthetic-south": (-1.0, 6e-4)}
"""Each site's spectral tilt in dB per octave, and its noise level."""
_VERSION = 1


@dataclass(frozen=True)
class _Patient:
    site: str
    trait: float
    pitch: float
    resonances: Array
    tilt: float


def synthetic_manifest(
    folder: Path, cohort: SyntheticSettings, seed: int, marked: bool = False
) -> Path:
    """Return the path of the cohort's manifest, generating the cohort on first use.

    If `marked`, each patient has one recording with labelled coughs, and not a file per cough.
    """
    home = folder / f"synthetic-{digest(_VERSION, cohort.model_dump(), seed, marked)[:12]}"
    home.mkdir(parents=True, exist_ok=True)
    manifest = home / "synthetic.csv"
    with FileLock(home / "lock"):
        if not manifest.exists():
            numbers = range(cohort.patients)
            rows = [r for n in numbers for r in _write_patient(home, cohort, seed, n, marked)]
            write_atomically(manifest, pd.DataFrame(rows).to_csv(index=False))
    return manifest


def is_synthetic(manifest: Path) -> bool:
    """Return whether this is the generated cohort's manifest, even if named with `data=`."""
    return manifest.name == "synthetic.csv"


def _write_patient(
    home: Path, cohort: SyntheticSettings, seed: int, number: int, marked: bool
) -> list[dict[str, object]]:
    rng = np.random.default_rng([seed, number])
    # Sites alternate and labels are spread evenly over each, so site says nothing of the label.
    place = number // 2
    label = int((place + 1) * _PREVALENCE + 0.5) - int(place * _PREVALENCE + 0.5)
    name, female = f"synthetic-{number:05d}", rng.random() < 0.5
    patient = _Patient(
        site=list(_SITES)[number % 2],
        trait=cohort.effect * label + rng.normal(),
        pitch=rng.normal(280 if female else 200, 20),
        resonances=rng.normal([450, 1100, 3700], [60, 120, 150]),
        tilt=rng.normal(-3, 0.5),
    )
    age = round(float(np.clip(rng.normal(42 - 4 * label, 13), 18, 85)))
    clinical = {
        "age": "" if rng.random() < 0.05 else age,
        "sex": "female" if female else "male",
        "fever": "yes" if rng.random() < 0.25 + 0.35 * label else "no",
        "weight_loss": "yes" if rng.random() < 0.3 + 0.35 * label else "no",
    }
    row = {"patient": name, "label": label, "site": patient.site, **clinical}
    count = 1 + rng.poisson(max(cohort.coughs - 1, 0))
    coughs = {f"{name}-{n}.wav": _cough(patient, cohort, rng) for n in range(count)}
    if marked:
        file = home / f"{name}.wav"
        labels = write_recording(file, list(coughs.values()), cohort.sample_rate, rng)
        return [{"path": file.name, **row, "events": labels.name}]
    for path, samples in coughs.items():
        soundfile.write(home / path, samples, cohort.sample_rate, "PCM_16")
    return [{"path": path, **row} for path in coughs]


def _cough(patient: _Patient, cohort: SyntheticSettings, rng: np.random.Generator) -> Array:
    """Return a burst of noise that decays into a voiced tail."""
    rate, (site_tilt, noise) = cohort.sample_rate, _SITES[patient.site]
    seconds = cohort.seconds * np.exp(cohort.spread * np.clip(rng.normal(), -3, 3))
    length = max(round(seconds * rate), 16)
    phase = np.linspace(0, 1, length)
    cycles = patient.pitch * rng.normal(1, 0.04) * seconds * (phase - 0.1 * phase**2)
    burst = rng.normal(size=length) * (1 - np.exp(-60 * phase)) * np.exp(-3 * phase)
    voiced = 2 * (cycles % 1 - 0.5) * np.exp(-(((phase - 0.7) / 0.15) ** 2))
    padded = fft.next_fast_len(length, real=True)
    hertz = fft.rfftfreq(padded, 1 / rate)
    gain_db = (patient.tilt + site_tilt) * np.log2(1 + hertz / 500)
    for centre in patient.resonances * rng.normal(1, 0.02, 3):
        gain_db += 8 * np.exp(-(((hertz - centre) / (0.12 * centre)) ** 2))
    in_band = (hertz >= BAND_HZ[0]) & (hertz <= BAND_HZ[1])
    gain_db += in_band * _DB_PER_TRAIT * (patient.trait - cohort.effect / 2 + rng.normal(0, 0.3))
    sound = fft.irfft(fft.rfft(burst + voiced, padded) * 10 ** (gain_db / 20), padded)[:length]
    return np.clip(0.05 * np.exp(rng.normal(0, 0.15)) * sound + rng.normal(0, noise, length), -1, 1)
