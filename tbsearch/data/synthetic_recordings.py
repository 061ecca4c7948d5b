"""Seeded synthetic recordings for detection: coughs among hums, knocks and noise."""

from pathlib import Path

import numpy as np
import soundfile

from tbsearch.data.marks.events import audacity_text
from trainables.examples import Array

_GAP_SECONDS = (0.2, 0.7)
_OTHER_SOUNDS = 2


def write_recording(path: Path, coughs: list[Array], rate: int, rng: np.random.Generator) -> Path:
    """Write the coughs and other sounds in random order, and return the label file's path."""
    sounds = coughs + [_other_sound(rate, rng) for _ in range(_OTHER_SOUNDS)]
    parts = []
    cough_spans = []
    for index in rng.permutation(len(sounds)):
        parts.append(_gap(rate, rng))
        start = sum(map(len, parts))
        parts.append(sounds[index])
        if index < len(coughs):
            cough_spans.append((start, start + len(sounds[index])))
    parts.append(_gap(rate, rng))
    samples = np.concatenate(parts)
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
    times = np.arange(round(rng.uniform(0.2, 0.5) * rate)) / rate
    pitch = rng.uniform(100, 300)
    if rng.random() < 0.5:
        hum = sum(np.sin(2 * np.pi * n * pitch * times) / n**2 for n in range(1, 6))
        return np.asarray(0.04 * hum * np.hanning(len(times)))
    knock = 0.15 * np.sin(6 * np.pi * pitch * times) * np.exp(-25 * times)
    return np.asarray(knock)
