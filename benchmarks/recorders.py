"""Other recorders, as changes to real audio. Only the codec is real: the rest are simulated."""

import io

import av
import numpy as np
import soxr
from scipy import signal

from benchmarks.shapes import through_phone
from tbsearch.data.audio.decoding import decode


def unchanged(samples, rate, rng):
    return samples


def phone(samples, rate, rng):
    """A pass band of 120 to 3,800 Hz, with a resonance at 900 Hz."""
    return through_phone(samples, rate, "phone-c", rng)


def opus(samples, rate, rng):
    """Opus at 16 kbit/s."""
    with av.open(file := io.BytesIO(), "w", "ogg") as container:
        stream = container.add_stream("libopus", 48000, layout="mono", bit_rate=16000)
        resampled = soxr.resample(samples, rate, 48000).astype(np.float32)
        frame = av.AudioFrame.from_ndarray(resampled[None], format="flt", layout="mono")
        frame.sample_rate = 48000
        container.mux([*stream.encode(frame), *stream.encode(None)])
    return soxr.resample(decode(file.getvalue()).samples, 48000, rate)[: len(samples)]


def old_microphone(samples, rate, rng):
    """Little bass, a resonance at 1,500 Hz, mild saturation and hiss."""
    thin = signal.sosfilt(signal.butter(1, 300, "highpass", fs=rate, output="sos"), samples)
    coloured = thin + 1.5 * signal.lfilter(*signal.iirpeak(1500, 3, fs=rate), thin)
    return 0.5 * np.tanh(coloured) + rng.normal(0, 1e-3 * np.abs(samples).max(), len(samples))


def room(samples, rate, rng):
    """Reverberation of 0.4 s that is as strong as the direct sound, and noise 30 dB down."""
    times = np.arange(int(0.4 * rate)) / rate
    echoes = np.random.default_rng(0).normal(size=len(times)) * 10 ** (-3 * times / 0.4)
    response = echoes / np.linalg.norm(echoes) + (times == 0)
    heard = signal.fftconvolve(samples, response)[: len(samples)]
    heard += rng.normal(0, 0.03 * heard.std(), len(heard))
    return heard * 0.9 * np.abs(samples).max() / np.abs(heard).max()


RECORDERS = {each.__name__: each for each in (unchanged, phone, opus, old_microphone, room)}
