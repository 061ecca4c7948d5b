"""Whisper without padding, against transformers' own parts."""

import pickle

import numpy as np
import pytest
import soxr
import torch
import transformers as hf

from tbsearch.costs.front_ends import front_end_parts
from tbsearch.data.audio.decoding import Audio
from tbsearch.exporting import frontends
from tbsearch.features.alterations import ORIGINAL
from tbsearch.features.config import FeatureConfig
from tbsearch.features.encoders.loading import load_encoder
from tbsearch.features.frontends import compute, compute_each
from tests.exporting.helpers import as_function, sound


@pytest.fixture
def base(hub):
    return str(hub("openai/whisper-base"))


def config_of(encoder, **keys):
    keys = {"sample_rate": 16000, "pad": False, "layer": 3} | keys
    return FeatureConfig(kind="embedding", encoder=str(encoder), **keys)


def embed(samples, config):
    return compute(Audio(samples, config.sample_rate), [(config, ORIGINAL)])[0]


def test_every_layer_is_that_of_transformers_with_as_many_positions_as_steps(base):
    samples = sound(0.5, rate=16000)
    inputs = hf.WhisperFeatureExtractor.from_pretrained(base)(
        samples, sampling_rate=16000, padding="longest", return_tensors="pt"
    )
    theirs = hf.WhisperModel.from_pretrained(base).encoder
    theirs.config.max_source_positions = 25
    theirs.embed_positions = torch.nn.Embedding.from_pretrained(theirs.embed_positions.weight[:25])
    with torch.no_grad():
        result = theirs(**inputs, output_hidden_states=True)
    for layer, expected in enumerate([*result.hidden_states[:-1], result.last_hidden_state]):
        ours = embed(samples, config_of(base, layer=layer))
        np.testing.assert_allclose(ours, expected[0], atol=2e-3, rtol=1e-3)


def test_a_clips_features_do_not_depend_on_its_batch(base):
    seconds = [0.001, 0.1, 0.5, 0.5, 0.33, 3, 11, 0.2]
    clips = [Audio(sound(s, n, 16000) * 0.1**n, 16000) for n, s in enumerate(seconds)]
    requests = [(config_of(base), ORIGINAL)]
    for clip, (together,) in zip(clips, compute_each(clips, requests), strict=True):
        np.testing.assert_allclose(together, compute(clip, requests)[0], atol=1e-4)
        assert len(together) == pytest.approx(50 * len(clip.samples) / 16000, abs=1)


def test_without_upsampling_slow_audio_plays_faster_and_fast_audio_is_resampled(published):
    samples, folder = sound(0.4, rate=16000), published / "whisper"
    slow, fast = (config_of(folder, layer=1, sample_rate=r, upsample=False) for r in (8000, 32000))
    usual = config_of(folder, layer=1)
    assert np.array_equal(embed(samples, slow), embed(samples, usual))
    assert np.array_equal(embed(samples, fast), embed(soxr.resample(samples, 2, 1), usual))
    assert len(embed(samples, slow.model_copy(update={"upsample": True}))) == 40


def test_only_the_blocks_that_are_read_are_run_and_counted(base, monkeypatch):
    encoder = load_encoder(base, False)
    monkeypatch.setattr(encoder.model.layers[3], "forward", "It must not run.")
    embed(sound(0.5), config_of(base))
    costs = front_end_parts(config_of(base)).values()
    assert sum(cost.bytes for cost in costs) == pytest.approx(4 * (10.4e6 + 1500 * 512), rel=0.01)
    assert sum(cost.flops for cost in costs) == pytest.approx(50 * 2 * 10.4e6, rel=0.07)


def test_it_is_sent_to_a_worker_whole(published):
    encoder, samples = load_encoder(str(published / "whisper"), False), sound(0.3)
    sent = pickle.loads(pickle.dumps(encoder))
    assert np.array_equal(sent.forward(samples)[-1], encoder.forward(samples)[-1])


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
def test_it_is_exported_for_clips_of_any_length(published, rate):
    config = config_of(published / "whisper", layer=1, sample_rate=rate, upsample=False)
    exported = as_function(lambda clip: frontends.compute(clip, rate, [config])[config])
    for seconds in (0.005, 0.11, 0.5, 2.02):  # The stand-in has positions for one second.
        clip = sound(seconds, rate=rate)
        np.testing.assert_allclose(exported(clip), embed(clip, config), atol=2e-3)
