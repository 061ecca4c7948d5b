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
    sounds = [*coughs, *(_other_sound(rate, rng) for _ in range(_OTHER_SOUNDS))]
    parts = []
    spans = []
    for index in [*rng.permutation(len(sounds)), None]:
        parts.append(np.zeros(round(rng.uniform(*_GAP_SECONDS) * rate)))
        if index is not None:
            start = sum(map(len, parts))
            parts.append(sounds[index])
            spans += [(start, start + len(sounds[index]))] if index < len(coughs) else []
    samples = np.concatenate(parts)
    samples += rng.normal(0, 10 ** rng.uniform(-3.5, -2.8), len(samples))
    soundfile.write(path, samples.clip(-1, 1), rate, "PCM_16")
    path.with_suffix(".txt").write_text(audacity_text(np.array(spans) / rate), "utf-8")
    return path.with_suffix(".txt")


def _other_sound(rate: int, rng: np.random.Generator) -> Array:
    """Return a hum or knock about as loud as a cough, so that loudness cannot tell them apart."""
    times = np.arange(round(rng.uniform(0.2, 0.5) * rate)) / rate
    pitch = rng.uniform(100, 300)
    if rng.random() < 0.5:
        hum = sum(np.sin(2 * np.pi * n * pitch * times) / n**2 for n in range(1, 6))
        return np.asarray(0.04 * hum * np.hanning(len(times)))
    return np.asarray(0.15 * np.sin(6 * np.pi * pitch * times) * np.exp(-25 * times))
