"""A seeded synthetic cohort: cough-like sounds with a planted class effect.

Each patient has a voice (pitch, resonances, tilt) and a hidden trait, `effect * label + N(0, 1)`,
which sets the gain of one frequency band. `effect` is the key `synthetic.effect`, and N(0, 1) is
standard normal noise. No classifier can expect to beat the trait's own AUC, `Phi(effect /
sqrt(2))`, where `Phi` is the normal distribution function. The cohort can also have several visits,
devices, kinds of sound and kinds of negative patient.

The numbers that shape the sounds and the clinical columns are made up, and are not fitted to data.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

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
"""The edges of the frequency band whose gain the trait sets."""
_DB_PER_TRAIT = 5.0
"""The gain in that band for each unit of the trait."""
_PEAK = 1.25
"""The peak that `synthetic.equal_peaks` gives every cough, before a random loudness is applied. It
is about the median peak of coughs that are not so scaled."""
_PREVALENCE = 0.4
"""The share of each site's patients who are positive."""
_SITES = {"synthetic-north": (0.0, 3e-4), "synthetic-south": (-1.0, 6e-4)}
"""Each site's spectral tilt in dB per octave, and its noise level."""
_VERSION = 1
"""Part of the digest that names a cohort's folder. Increasing it has cohorts generated anew."""
_SOUNDS = {"cough": 1.0, "breath": 0.7, "vowel": 0.0}
"""The first kinds of sound. Each kind has a separate trait, which gets this share of the effect.
Any further kinds get none."""
_LACKS_A_SOUND = 0.1
"""The chance that a visit lacks a kind of sound. Coughs are never lacking."""
_RECOVERS = 0.4
"""The chance that a positive patient is negative at the next visit."""
_LASTING = 0.7
"""The correlation of a trait's noise between one visit and the next."""
_OTHER_DISEASE = 0.7
"""The share of the effect in negative patients with another disease. Healthy ones have none."""
_DEVICE_TILT = 1.0
"""The spectral tilt that a device adds or takes away, in dB per octave."""
_DEVICE_PEAK_DB = 4.0
"""The height of a device's resonance."""
_DEVICE_LETTERS = "abcdefgh"
"""The letters that end the devices' names, such as phone-a."""


@dataclass(frozen=True)
class _Patient:
    """All that a patient's coughs are generated from."""

    site: str
    trait: float
    pitch: float
    """The voice's fundamental frequency, in hertz."""
    resonances: Array
    """The frequencies of the voice's three resonances, in hertz."""
    tilt: float
    """The slope of the voice's spectrum, in dB per octave."""


def synthetic_manifest(
    folder: Path, cohort: SyntheticSettings, seed: int, marked: bool = False
) -> Path:
    """Return the path of the cohort's manifest, generating the cohort on first use.

    If `marked`, each patient has one recording with labelled coughs, and not a file per cough.
    """
    cohort_folder = folder / f"synthetic-{digest(_VERSION, cohort.model_dump(), seed, marked)[:12]}"
    cohort_folder.mkdir(parents=True, exist_ok=True)
    manifest = cohort_folder / "synthetic.csv"
    # Runs may share the folder. The manifest is written last, so it shows that the audio is whole.
    with FileLock(cohort_folder / "lock"):
        if not manifest.exists():
            rows = []
            for number in range(cohort.patients):
                rows += _write_patient(cohort_folder, cohort, seed, number, marked)
            write_atomically(manifest, pd.DataFrame(rows).to_csv(index=False))
    return manifest


def synthetic_keys(cohort: SyntheticSettings) -> dict[str, object]:
    """Return the `data.*` keys that a cohort of this shape is read with.

    There are none if it has only one visit, device, kind of sound and kind of negative.
    """
    counts = {"visit": cohort.visits, "device": cohort.devices, "sound": cohort.sounds}
    keys: dict[str, object] = {f"data.{level}": level for level in counts if counts[level] > 1}
    if cohort.negatives > 1:
        keys |= {"data.positive": "tb", "data.negative": "other_disease,healthy"}
    return keys


def is_synthetic(manifest: Path) -> bool:
    """Return whether this is the generated cohort's manifest, even if named with `data=`."""
    return manifest.name == "synthetic.csv"


def _write_patient(
    home: Path, cohort: SyntheticSettings, seed: int, number: int, marked: bool
) -> list[dict[str, object]]:
    """Write the audio of the patient with this `number` in the folder `home`. Return their rows."""
    rng = np.random.default_rng([seed, number])
    # Sites alternate and labels are spread evenly over each, so site says nothing of the label.
    number_at_site = number // 2
    # A patient is positive if the site's count of positives goes up with them.
    label = _positives_among(number_at_site + 1) - _positives_among(number_at_site)
    name = f"synthetic-{number:05d}"
    female = rng.random() < 0.5
    patient = _Patient(
        site=list(_SITES)[number % 2],
        trait=cohort.effect * label + rng.normal(),
        pitch=rng.normal(280 if female else 200, 20),
        resonances=rng.normal([450, 1100, 3700], [60, 120, 150]),
        tilt=rng.normal(-3, 0.5),
    )
    # Positives are a little younger, and more often have symptoms. One age in twenty is missing.
    age = round(float(np.clip(rng.normal(42 - 4 * label, 13), 18, 85)))
    clinical = {
        "age": "" if rng.random() < 0.05 else age,
        "sex": "female" if female else "male",
        "fever": "yes" if rng.random() < 0.25 + 0.35 * label else "no",
        "weight_loss": "yes" if rng.random() < 0.3 + 0.35 * label else "no",
    }
    row = {"patient": name, "label": label, "site": patient.site, **clinical}
    # A cohort that needs keys has several visits, devices, kinds of sound or kinds of negative.
    # Marked recordings are for detection, which uses none of those.
    if synthetic_keys(cohort) and not marked:
        return _write_visits(home, patient, row, cohort, rng)
    count = _clip_count(cohort, rng)
    coughs = {f"{name}-{n}.wav": _cough(patient, cohort, rng) for n in range(count)}
    if marked:
        file = home / f"{name}.wav"
        labels = write_recording(file, list(coughs.values()), cohort.sample_rate, rng)
        return [{"path": file.name, **row, "events": labels.name}]
    for path, samples in coughs.items():
        soundfile.write(home / path, samples, cohort.sample_rate, "PCM_16")
    return [{"path": path, **row} for path in coughs]


def _positives_among(patients: int) -> int:
    """Return how many of a site's first `patients` are positive: their share, rounded half up."""
    return int(patients * _PREVALENCE + 0.5)


def _clip_count(cohort: SyntheticSettings, rng: np.random.Generator) -> int:
    """Draw a number of clips that is at least 1, and `cohort.coughs` on average."""
    return 1 + rng.poisson(max(cohort.coughs - 1, 0))


def _write_visits(
    home: Path,
    patient: _Patient,
    row: dict[str, Any],
    cohort: SyntheticSettings,
    rng: np.random.Generator,
) -> list[dict[str, object]]:
    """Write a patient's clips of each visit, kind of sound and device, and return their rows.

    `home` is the cohort's folder, and `row` has the cells that all of the patient's rows begin
    with. `patient.trait` is not used, since each visit and kind of sound has a separate trait.
    """
    further_sounds = [f"sound-{n}" for n in range(len(_SOUNDS) + 1, cohort.sounds + 1)]
    sounds = [*_SOUNDS, *further_sounds][: cohort.sounds]
    keys = synthetic_keys(cohort)
    label = row["label"]
    has_other_disease = cohort.negatives > 1 and rng.random() < 0.5
    negative_name = "other_disease" if has_other_disease else "healthy"
    trait_noises = rng.normal(size=cohort.sounds)
    rows = []
    for visit in range(1, cohort.visits + 1):
        effect = cohort.effect * _share_of_effect(label, has_other_disease)
        label_name = "tb" if label else negative_name
        of_visit = row | {"label": label_name if cohort.negatives > 1 else label}
        devices = _devices(label, cohort, rng)
        for sound, trait_noise in zip(sounds, trait_noises, strict=True):
            if sound != "cough" and rng.random() < _LACKS_A_SOUND:
                continue
            voice = replace(patient, trait=_SOUNDS.get(sound, 0) * effect + trait_noise)
            # A take is one utterance of the sound, which all of the visit's devices record.
            for take in range(_clip_count(cohort, rng)):
                samples = _cough(voice, cohort, rng)
                for device in devices:
                    path = f"{row['patient']}-{visit}-{sound}-{take}-{device}.wav"
                    recorded = _recorded_on(device, samples, cohort.sample_rate, rng)
                    soundfile.write(home / path, recorded, cohort.sample_rate, "PCM_16")
                    phone = f"phone-{_DEVICE_LETTERS[device]}"
                    levels = {"visit": visit, "device": phone, "sound": sound}
                    # The manifest gets a column only for a level of which the cohort has several.
                    of_clip = {level: levels[level] for level in levels if f"data.{level}" in keys}
                    rows.append({"path": path, **of_visit, **of_clip})
        if label and rng.random() < _RECOVERS:
            label = 0
        fresh_noises = rng.normal(size=cohort.sounds)
        # The squares of the two weights sum to 1, so the noise keeps a variance of 1.
        trait_noises = _LASTING * trait_noises + np.sqrt(1 - _LASTING**2) * fresh_noises
    return rows


def _share_of_effect(label: int, has_other_disease: bool) -> float:
    if label:
        return 1.0
    return _OTHER_DISEASE if has_other_disease else 0.0


def _devices(label: int, cohort: SyntheticSettings, rng: np.random.Generator) -> list[int]:
    """Return the devices that record a visit.

    With the chance `device_bias`, a negative lacks the last device and a positive the last but one.

    The device then gives away something of the label, as it can in a real study.
    """
    devices = list(range(cohort.devices))
    if cohort.devices > 1 and rng.random() < cohort.device_bias:
        del devices[-1 - label]
    return devices


def _recorded_on(device: int, samples: Array, rate: int, rng: np.random.Generator) -> Array:
    """Return a sound with a device's tilt, resonance and noise. Device 0 leaves it unchanged."""
    if device == 0:
        return samples
    hertz = fft.rfftfreq(len(samples), 1 / rate)
    # Even devices tilt the spectrum up and odd ones down. The logarithm counts the octaves above
    # 500 Hz, and levels off below that.
    gain_db = (-1) ** device * _DEVICE_TILT * np.log2(1 + hertz / 500)
    # The resonance is a bell curve. Its frequency, like the noise, rises with the device's number.
    gain_db += _DEVICE_PEAK_DB * np.exp(-(((hertz - 1200 * device) / 600) ** 2))
    filtered = fft.irfft(fft.rfft(samples) * 10 ** (gain_db / 20), len(samples))
    noise = rng.normal(0, 2e-4 * device, len(samples))
    return np.asarray(np.clip(filtered + noise, -1, 1))


def _cough(patient: _Patient, cohort: SyntheticSettings, rng: np.random.Generator) -> Array:
    """Return a burst of noise that decays into a voiced tail."""
    rate = cohort.sample_rate
    site_tilt, noise_level = _SITES[patient.site]
    # Lengths are log-normal, cut off at three standard deviations, and at least 16 samples.
    seconds = cohort.seconds * np.exp(cohort.spread * np.clip(rng.normal(), -3, 3))
    length = max(round(seconds * rate), 16)

    # The source of the sound. `phase` runs from 0 at its start to 1 at its end.
    phase = np.linspace(0, 1, length)
    # `cycles` counts the voice's periods so far. The square makes the pitch fall by a fifth of its
    # value over the cough.
    cycles = patient.pitch * rng.normal(1, 0.04) * seconds * (phase - 0.1 * phase**2)
    # The burst is noise that rises quickly and decays slowly.
    burst = rng.normal(size=length) * (1 - np.exp(-60 * phase)) * np.exp(-3 * phase)
    # The voiced part is a sawtooth wave, under a bell curve that peaks at 70% of the length.
    voiced = 2 * (cycles % 1 - 0.5) * np.exp(-(((phase - 0.7) / 0.15) ** 2))

    # The filter: the tilt, the voice's resonances, and the band that carries the trait.
    fft_size = fft.next_fast_len(length, real=True)
    hertz = fft.rfftfreq(fft_size, 1 / rate)
    # The logarithm counts the octaves above 500 Hz, and levels off below that.
    gain_db = (patient.tilt + site_tilt) * np.log2(1 + hertz / 500)
    # Each resonance is a bell curve of 8 dB, whose frequency varies by 2% from cough to cough.
    for centre in patient.resonances * rng.normal(1, 0.02, 3):
        gain_db += 8 * np.exp(-(((hertz - centre) / (0.12 * centre)) ** 2))
    in_band = (hertz >= BAND_HZ[0]) & (hertz <= BAND_HZ[1])
    # Subtracting half the effect puts the two classes equally far below and above 0 dB. The noise
    # makes one patient's coughs differ.
    trait_of_cough = patient.trait - cohort.effect / 2 + rng.normal(0, 0.3)
    gain_db[in_band] += _DB_PER_TRAIT * trait_of_cough

    spectrum = fft.rfft(burst + voiced, fft_size) * 10 ** (gain_db / 20)
    sound = fft.irfft(spectrum, fft_size)[:length]
    if cohort.equal_peaks:
        # The trait's gain also raises the peak, which would be a shortcut to the label.
        sound *= _PEAK / np.abs(sound).max()
    # The loudness is log-normal, and low enough to keep the peak well below full scale.
    loudness = 0.05 * np.exp(rng.normal(0, 0.15))
    noise = rng.normal(0, noise_level, length)
    return np.clip(loudness * sound + noise, -1, 1)
