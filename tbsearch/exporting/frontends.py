"""`features/frontends.py` as a graph: from one clip's samples to frames x features."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from scipy import fft

from tbsearch.exporting.energy import loudest
from tbsearch.exporting.fourier import cosines_and_sines, frames_of, power_spectrum
from tbsearch.exporting.graph import FLOAT, Value
from tbsearch.exporting.pooling import pool
from tbsearch.exporting.waveform import prepare
from tbsearch.features.config import FeatureConfig
from tbsearch.features.descriptors import ROLL_OFF_SHARES, pitch_periods
from tbsearch.features.filterbanks import filterbank
from tbsearch.features.frontends import encoder_pass
from tbsearch.features.spectrum import DB_PER_LOG, POWER_FLOOR, hann


def compute(clip: Value, rate: int, configs: Iterable[FeatureConfig]) -> dict[FeatureConfig, Value]:
    """Return each feature set of a clip that is sampled at `rate`."""
    frames: dict[FeatureConfig, Value] = {}
    # Configurations that differ only in their layer or their pooling share a pass of the encoder.
    # A pass is identified by its samples, and by the encoder and how it is fed.
    by_pass: dict[tuple[Value, object], list[FeatureConfig]] = {}
    for config in dict.fromkeys(configs):
        samples = prepare(clip, rate, config)
        if config.kind != "embedding":
            frames[config] = _from_spectrum(_Spectrum(samples, config), config)
            continue
        if config.loudest:  # For an encoder, this counts samples, and not frames.
            samples = loudest(samples, samples * samples, config.loudest)
        by_pass.setdefault((samples, encoder_pass(config)), []).append(config)
    for (samples, _), sharing in by_pass.items():
        from tbsearch.exporting.encoder import encoder_layers  # It loads torch.

        frames.update(zip(sharing, encoder_layers(samples, sharing), strict=True))
    return {config: pool(values, config) for config, values in frames.items()}


class _Spectrum:
    """A clip's frames, centred on multiples of the hop, and their power as frames x bins."""

    def __init__(self, samples: Value, config: FeatureConfig) -> None:
        self.rate = config.sample_rate
        window = config.window
        size = config.fft_size
        # A frame has `size` samples, of which the middle `window` lie under the Hann window.
        whole_frames = frames_of(samples.pad(size // 2, size // 2), size, config.hop)
        if config.subframes > 1:
            # Each frame is itself cut into `subframes` windows that overlap by half. From here on,
            # those are the frames, and `size` and `window` are theirs.
            hop = size // config.subframes
            size = 2 * hop
            window = size
            # One hop of zeros, shared between a frame's ends, makes room for the last window.
            widened = whole_frames.pad(hop // 2, hop - hop // 2, axis=1)
            whole_frames = frames_of(widened, size, hop).reshape(-1, size)
        self.size = size
        self._whole_frames = whole_frames
        self._window = window

    @property
    def frames(self) -> Value:
        """Frames x the samples under the window, not yet multiplied by it."""
        start = (self.size - self._window) // 2
        return self._whole_frames.slice(start, start + self._window, axis=1)

    @property
    def power(self) -> Value:
        return power_spectrum(self._whole_frames, hann(self._window, self.size))

    def bands(self, scale: str, count: int) -> Value:
        """Return frames x `count` filter-bank energies in dB."""
        # The bank is bins x filters, and mostly zeros. To keep the file small, only its other
        # entries are stored, with their places in the flattened matrix. The graph rebuilds it.
        bank = filterbank(scale, count, self.rate, self.size).T.tocoo()
        graph = self.power.graph
        zeros = graph.op("ConstantOfShape", [bank.shape[0] * count])
        places = (bank.row * count + bank.col).astype(np.int32)
        dense = zeros.op("ScatterElements", places, bank.data).reshape(-1, count)
        return _decibels(self.power @ dense)


def _from_spectrum(spectrum: _Spectrum, config: FeatureConfig) -> Value:
    """Return frames x features, cut to the `loudest` frames if `config` asks for that."""
    # Each of the `parts` is frames x some columns.
    if config.kind == "spectrogram":
        parts = [_decibels(spectrum.power)]
    elif config.kind == "frames":
        parts = [spectrum.frames]
    elif config.kind == "level":
        mean_square = (spectrum.frames * spectrum.frames).reduce("Mean", axis=1, keep=True)
        parts = [_decibels(mean_square)]
    elif config.kind == "cepstrum":
        parts = _cepstral_peaks(spectrum, config.size)
    elif config.kind in ("mel", "linear"):
        scale = config.mel_scale if config.kind == "mel" else "linear"
        parts = [spectrum.bands(scale, config.size)]
    elif config.kind in ("mfcc", "descriptors"):
        # MFCCs are the first coefficients of the mel bands' discrete cosine transform. The
        # transform of the identity matrix is the matrix that applies it.
        cosines = fft.dct(np.eye(config.mels), norm="ortho")[:, : config.size]
        parts = [spectrum.bands(config.mel_scale, config.mels) @ cosines]
        if config.deltas:
            velocity = _deltas(parts[0])
            parts += [velocity, _deltas(velocity)]
        if config.kind == "descriptors":
            parts += _spectral_shape(spectrum)
    else:
        raise NotImplementedError(f"features.kind={config.kind} has no form as a graph")
    if config.moments:
        parts += _moments(spectrum.frames)
    frames = parts[0].graph.join(parts, axis=1)
    # The subframes of each frame are laid side by side in one row.
    count = frames.size() // config.subframes
    frames = frames.reshape(count, -1)
    if config.loudest:
        energies = spectrum.power.reshape(count, -1).reduce("Sum", axis=1)
        return loudest(frames, energies, config.loudest)
    return frames


def _decibels(power: Value) -> Value:
    return power.op("Max", POWER_FLOOR).op("Log") * DB_PER_LOG


def _deltas(frames: Value) -> Value:
    """Return delta features over two frames on either side, repeating the first and last frames.

    A delta is the slope of the least-squares line through five frames:
    (x[t + 1] - x[t - 1] + 2 * (x[t + 2] - x[t - 2])) / 10.
    """
    padded = frames.op("Pad", [2, 0, 2, 0], mode="edge")  # Two rows before, and two after.
    near = padded.slice(3, -1) - padded.slice(1, -3)
    far = padded.slice(4) - padded.slice(0, -4)
    return (near + 2.0 * far) / 10.0


def _moments(frames: Value) -> list[Value]:
    """Return each frame's zero-crossing rate and kurtosis, its standardised fourth moment."""
    negative = (frames < 0.0).to(FLOAT)
    crossings = (negative.slice(1, axis=1) - negative.slice(0, -1, axis=1)).op("Abs")
    centred = frames - frames.reduce("Mean", axis=1, keep=True)
    squares = centred * centred
    variance = squares.reduce("Mean", axis=1, keep=True)
    standardised_squares = squares / variance.op("Max", 1e-30)  # Silence gives 0, and not NaN.
    fourth_powers = standardised_squares * standardised_squares
    crossing_rate = crossings.reduce("Mean", axis=1, keep=True)
    kurtosis = fourth_powers.reduce("Mean", axis=1, keep=True)
    return [crossing_rate, kurtosis]


def _spectral_shape(spectrum: _Spectrum) -> list[Value]:
    """Return each frame's spectral centroid and roll-offs in Hz, and its RMS.

    The centroid is the mean frequency, weighted by magnitude. A roll-off is the frequency below
    which a given share of the magnitude lies. The RMS is that of the spectrum's magnitudes.
    """
    magnitude = spectrum.power.op("Sqrt")
    hertz_per_bin = spectrum.rate / spectrum.size
    cumulative = magnitude.op("CumSum", 1)
    total = cumulative.slice(-1, axis=1)
    bins = magnitude.graph.range(magnitude.size(axis=1)).to(FLOAT)
    centroid = (magnitude * bins).reduce("Sum", axis=1, keep=True) / total.op("Max", 1e-30)
    roll_offs = []
    for share in ROLL_OFF_SHARES:
        # The number of bins that fall short of the share is the index of the first that reaches it.
        is_below = cumulative < share * total
        roll_offs.append(is_below.to(FLOAT).reduce("Sum", axis=1, keep=True))
    rms = spectrum.power.reduce("Mean", axis=1, keep=True).op("Sqrt")
    in_hertz = [in_bins * hertz_per_bin for in_bins in (centroid, *roll_offs)]
    return [*in_hertz, rms]


def _cepstral_peaks(spectrum: _Spectrum, bands: int) -> list[Value]:
    """Return the cepstrum's peak in each range of pitch, the highest peak, and its log pitch.

    The cepstrum is the inverse Fourier transform of the log spectrum. A voiced sound gives it a
    peak at the lag that is the period of its pitch.
    """
    graph = spectrum.power.graph
    half = spectrum.size // 2
    # These are the edges of the `bands` ranges, as periods in samples. No range may be empty, which
    # is seen to here for the last, and in the loop for the others.
    periods = pitch_periods(spectrum.rate, spectrum.size, bands).tolist()
    periods[-1] = max(periods[-1], periods[-2] + 1)
    levels = (spectrum.power + 1e-10).op("Log")  # The small term keeps the logarithm finite.
    # Subtracting the first bin from all changes the cepstrum only at lag 0, which is not used. It
    # makes silence exactly 0, so that rounding errors do not decide its pitch.
    levels = levels - levels.slice(0, 1, axis=1)
    # In the inverse transform of half a spectrum, every bin but the first and last counts twice.
    bin_weights = np.r_[1, [2] * (half - 1), 1] / (2 * half)
    levels = levels * bin_weights
    # Only the lags within the ranges are computed, so column 0 is the lag `periods[0]`.
    lags = graph.range(stop=periods[-1], start=periods[0])
    cosines, _ = cosines_and_sines(graph.range(half + 1), lags, 2 * half)
    cepstrum = levels @ cosines
    peaks = []
    for first, stop in pairwise(period - periods[0] for period in periods):
        in_range = cepstrum.slice(first, max(stop, first + 1), axis=1)
        peaks.append(in_range.reduce("Max", axis=1, keep=True))
    best_period = (cepstrum.op("ArgMax", axis=1, keepdims=1) + periods[0]).to(FLOAT)
    highest_peak = cepstrum.reduce("Max", axis=1, keep=True)
    log_pitch = (float(spectrum.rate) / best_period).op("Log")
    return [*peaks, highest_peak, log_pitch]
