"""Seeded synthetic recordings for detection: coughs among hums, knocks and noise.

The numbers that shape the sounds are made up, and are not fitted to real audio.
"""

from pathlib import Path

import numpy as np
import soundfile

from tbsearch.data.marks.events import audacity_text
from trainables.examples import Array

_GAP_SECONDS = (0.2, 0.7)
"""The shortest and the longest silence around a sound."""
_OTHER_SOUNDS = 2
"""How many sounds that are no coughs each recording has."""


def write_recording(path: Path, coughs: list[Array], rate: int, rng: np.random.Generator) -> Path:
    """Write a recording of the coughs and other sounds in random order, and return its label file.

    The label file lies beside the recording, and marks the coughs in Audacity's format.
    """
    sounds = coughs + [_other_sound(rate, rng) for _ in range(_OTHER_SOUNDS)]
    parts = []
    cough_spans = []
    for index in rng.permutation(len(sounds)):
        parts.append(_gap(rate, rng))
        start = sum(map(len, parts))
        parts.append(sounds[index])
        # The coughs come first in `sounds`. Their spans are counted in samples.
        if index < len(coughs):
            cough_spans.append((start, start + len(sounds[index])))
    parts.append(_gap(rate, rng))
    samples = np.concatenate(parts)
    # The background noise lies between 70 and 56 dB below full scale.
    noise_level = 10 ** rng.uniform(-3.5, -2.8)
    samples += rng.normal(0, noise_level, len(samples))
    soundfile.write(path, samples.clip(-1, 1), rate, "PCM_16")
    label_file = path.with_suffix(".txt")
    label_file.write_text(audacity_text(np.array(cough_spans) / rate), "utf-8")
    return label_file


def _gap(rate: int, rng: np.random.Generator) -> Array:
    """Return a silence of random length."""
    return np.zeros(round(rng.uniform(*_GAP_SECONDS) * rate))


def _other_sound(rate: int, rng: np.random.Generator) -> Array:
    """Return a hum or knock about as loud as a cough, so that loudness cannot tell them apart."""
    # The sound lasts 0.2 to 0.5 s, and its pitch is in hertz.
    times = np.arange(round(rng.uniform(0.2, 0.5) * rate)) / rate
    pitch = rng.uniform(100, 300)
    if rng.random() < 0.5:
        # A hum is five ever weaker harmonics of the pitch, faded in and out.
        hum = sum(np.sin(2 * np.pi * n * pitch * times) / n**2 for n in range(1, 6))
        return np.asarray(0.04 * hum * np.hanning(len(times)))
    # A knock is a tone at three times the pitch, which dies away with a time constant of 1/25 s.
    knock = 0.15 * np.sin(6 * np.pi * pitch * times) * np.exp(-25 * times)
    return np.asarray(knock)
