"""How many altered copies of real coughs the acoustic fingerprint finds, and what else it pairs."""

import io
from functools import partial

import av
import numpy as np
import soxr

from benchmarks.harness import REAL_DATA, STUDIES, open_cohort, seconds
from tbsearch.data.audio.decoding import Audio, decode
from tbsearch.data.audio.fingerprints import acoustic_fingerprint
from tbsearch.data.copies.faults import find_near_copies
from tbsearch.data.copies.matching import matching_pairs

CODECS = {"MP3": ("mp3", "libmp3lame"), "Opus": ("ogg", "libopus"), "AAC": ("adts", "aac")}


def encoded(audio, name):
    """Return the audio after a round trip through a codec at 24 kbit/s."""
    file = io.BytesIO()
    with av.open(file, "w", CODECS[name][0]) as container:
        stream = container.add_stream(
            CODECS[name][1], audio.sample_rate, layout="mono", bit_rate=24_000
        )
        frame = av.AudioFrame.from_ndarray(audio.samples[None], "flt", "mono")
        frame.sample_rate = audio.sample_rate
        container.mux([*stream.encode(frame), *stream.encode(None)])
    return decode(file.getvalue())


ALTERATIONS = {
    **{name: partial(encoded, name=name) for name in CODECS},
    "8 kHz": lambda a: Audio(soxr.resample(a.samples, a.sample_rate, 8000), 8000),
    "twice the gain, clipped": lambda a: Audio((2 * a.samples).clip(-1, 1), a.sample_rate),
    "a tenth trimmed": lambda a: Audio(a.samples[len(a.samples) // 10 :], a.sample_rate),
    "trimmed, at 8 kHz and as Opus": lambda a: encoded(
        ALTERATIONS["8 kHz"](ALTERATIONS["a tenth trimmed"](a)), "Opus"
    ),
}


def near_copies(scratch):
    dataset, extractor = open_cohort(STUDIES["coughs-sex"], scratch / "cache")
    originals = [clip.acoustic_fingerprint for clip in dataset.clips]
    figures = {}
    coughs = list(extractor._audio(dataset.clips))
    patients = dataset.rows["patient"].tolist()
    for name, alter in ALTERATIONS.items():
        copies = [acoustic_fingerprint(a.samples, a.sample_rate) for a in map(alter, coughs)]
        pairs = matching_pairs(originals + copies, [0] * len(coughs) + [1] * len(coughs))
        figures[name] = {
            "found": sum(b - a == len(coughs) for a, b in pairs) / len(coughs),
            "false_pairs": sum(patients[a] != patients[b - len(coughs)] for a, b in pairs),
        }
    for name, manifest in (
        STUDIES | {"covid19-cough": REAL_DATA / "covid19-cough/clean.csv"}
    ).items():
        dataset, _ = open_cohort(manifest, scratch / "cache")
        faults = find_near_copies(
            dict(zip(dataset.rows.index, dataset.clips, strict=True)), dataset.rows
        )
        figures[name] = {
            "pairs": len(faults),
            "with_both_labels": sum(bool(f.also_invalidates) for f in faults),
        }
    return figures


def near_copies_time(scratch):
    """Seconds to pair up synthetic half-second clips."""
    rng = np.random.default_rng(0)
    prints = [
        acoustic_fingerprint(rng.normal(size=4000).astype(np.float32), 8000) for _ in range(40_000)
    ]
    return {
        n: seconds(partial(matching_pairs, prints[:n], range(n))) for n in (2_500, 10_000, 40_000)
    }
