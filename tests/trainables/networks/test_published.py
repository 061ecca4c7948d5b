import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import torchvision
import transformers as hf
from safetensors.numpy import load_file

from tbsearch.data.audio.decoding import Audio
from tbsearch.features.alterations import ORIGINAL
from tbsearch.features.config import FeatureConfig
from tbsearch.features.frontends import compute
from tbsearch.protocol.candidate import Candidate
from tbsearch.search.training.published import PublishedWeights
from tests.checkpoints import TINY
from tests.trainables.helpers import learner_of
from trainables.batches.batching import pad
from trainables.catalogue import import_class
from trainables.examples import prefixed, section
from trainables.learners.factory import load_learner, score_with
from trainables.networks.ast import fit_positions
from trainables.torch_state import load_module

SAMPLES = np.random.default_rng(0).normal(0.01, 0.1, 16000).astype(np.float32)


def features(samples, **keys):
    config = FeatureConfig(sample_rate=16000, **keys)
    return compute(Audio(samples, 16000), [(config, ORIGINAL)])[0]


def embedding(name, source, clip, **params):
    blueprint, state = import_class(name).published(**source)
    network = import_class(name)(
        **({"blueprint": blueprint} if blueprint else {}), **source, **params
    )
    load_module(network, state, partial=True)
    inputs = pad([clip], torch.device("cpu"))
    return network, network.eval().embed(*(network.trunk(*inputs) if network.frozen else inputs))


@pytest.mark.parametrize("freeze", ["none", "all"])
def test_ast_equals_transformers_own_pipeline(published, freeze):
    folder, short = str(published / "ast"), SAMPLES[:8000]
    inputs = hf.ASTFeatureExtractor.from_pretrained(folder)(short, 16000, return_tensors="pt")
    expected = hf.ASTModel.from_pretrained(folder)(**inputs).pooler_output
    source = {"weights": folder, "length": 64, "positions": "cut"}
    clip = features(short, kind="kaldi", window=400, hop=160)
    _, ours = embedding("ast", source, clip, inputs=128, freeze=freeze)
    torch.testing.assert_close(ours, expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("length", "how", "times"), [(36, "cut", [1, 2, 3]), (26, "interpolate", [0.75, 3.25])]
)
def test_ast_positions_are_cut_from_the_middle_or_interpolated(length, how, times):
    grid = (100 * torch.arange(12.0)[:, None] + torch.arange(5.0)).flatten()
    table = torch.cat([torch.tensor([-1.0, -2.0]), grid])[None, :, None]
    fitted = fit_positions(table, hf.ASTConfig(), length, how)[0, :, 0]
    assert fitted.tolist() == [-1, -2, *(100 * row + time for row in range(12) for time in times)]


@pytest.mark.parametrize("freeze", ["none", "features", "all"])
@pytest.mark.parametrize("length", [16000, 6000])
def test_wav2vec2_equals_transformers_own_pipeline(published, freeze, length):
    folder, samples = str(published / "wav2vec2"), SAMPLES[:length]
    inputs = hf.Wav2Vec2FeatureExtractor.from_pretrained(folder)(
        samples, sampling_rate=16000, return_tensors="pt"
    )
    expected = hf.Wav2Vec2Model.from_pretrained(folder)(**inputs).last_hidden_state
    _, ours = embedding(
        "wav2vec2", {"weights": folder}, samples[:, None], head="linear", freeze=freeze
    )
    torch.testing.assert_close(ours, expected[:, -1], atol=1e-4, rtol=1e-4)
    embedded = features(samples, kind="embedding", encoder=folder, pool="mean")
    np.testing.assert_allclose(embedded, expected.mean(1).detach(), atol=1e-5)


def test_the_published_wav2vec2_gives_a_short_clip_what_transformers_gives_it_alone(hub):
    """Its group norm spans time, so padding would change every step."""
    folder, clips = (
        str(hub("facebook/wav2vec2-base-960h")),
        [SAMPLES[:8000], SAMPLES, SAMPLES[:3000]],
    )
    network, _ = embedding("wav2vec2", {"weights": folder}, SAMPLES[:400, None], head="linear")
    theirs = hf.Wav2Vec2Model.from_pretrained(folder)
    scaling = hf.Wav2Vec2FeatureExtractor.from_pretrained(folder)
    with torch.no_grad():
        ours = network.embed(*network.trunk(*pad([c[:, None] for c in clips], torch.device("cpu"))))
        for clip, own in zip(clips, ours, strict=True):
            expected = theirs(**scaling(clip, sampling_rate=16000, return_tensors="pt"))
            torch.testing.assert_close(own, expected.last_hidden_state[0, -1], atol=1e-3, rtol=1e-3)


def test_a_wav2vec2_of_an_earlier_format_keeps_the_padding_that_it_was_trained_with():
    config = hf.Wav2Vec2Config(**TINY, conv_dim=[8] * 7, num_conv_pos_embeddings=16)
    theirs = hf.Wav2Vec2Model(config).eval()
    network = import_class("wav2vec2")({"config": config.to_dict(), "normalise": True}, "linear")
    network.backbone.load_state_dict(theirs.state_dict())
    scaling = hf.Wav2Vec2FeatureExtractor(return_attention_mask=True)
    inputs = scaling(SAMPLES[:6000], "max_length", 16000, sampling_rate=16000, return_tensors="pt")
    ours = network.eval().embed(*network.trunk(*pad([SAMPLES[:6000, None]], torch.device("cpu"))))
    torch.testing.assert_close(
        ours, theirs(**inputs).last_hidden_state[:, 17], atol=1e-4, rtol=1e-4
    )


@pytest.mark.parametrize(("begun_in_format", "unpadded"), [(2, False), (3, True)])
def test_a_resumed_search_builds_wav2vec2_as_it_began(published, begun_in_format, unpadded):
    params = {"model.name": "wav2vec2", "model.weights": str(published / "wav2vec2")}
    candidate = PublishedWeights(begun_in_format).with_blueprint(Candidate.from_params(params))
    assert candidate.model.build(1, 1).unpadded == unpadded


def test_ast_is_stored_by_the_names_of_its_checkpoints_and_loads_by_either(published):
    """transformers 5.0 used the checkpoints' names inside too. Later versions have others."""
    learner, examples = learner_of("ast", published)
    stored, scores = learner.state(), learner.predict(examples.clips)
    names = load_file(published / "ast" / "model.safetensors")
    backbone = section("network.backbone", stored)
    assert set(backbone) == set(section("audio_spectrogram_transformer", names))
    assert "encoder.layer.0.attention.attention.query.weight" in backbone

    own = {k: v.detach().numpy() for k, v in learner.network.named_parameters()}
    by_own_names = {k: v for k, v in stored.items() if "network" not in k} | prefixed(
        "network", own
    )
    for state in (stored, by_own_names):
        assert np.array_equal(load_learner(learner.spec, state).predict(examples.clips), scores)


def test_resnet_takes_timms_hub_id(hub):
    folder = hub("timm/resnet18.a1_in1k")
    shutil.copytree(folder.parents[1], Path(os.environ["HF_HOME"], "hub", folder.parents[1].name))
    _, state = import_class("resnet").published(18, "timm/resnet18.a1_in1k")
    expected = load_file(folder / "model.safetensors")["layer4.1.conv2.weight"]
    assert np.array_equal(state["backbone.layer4.1.conv2.weight"], expected)
    with pytest.raises(ValueError, match="not a ResNet-50"):
        import_class("resnet").published(50, "timm/resnet18.a1_in1k")


def test_resnet_reads_a_checkpoint_of_transformers():
    theirs = hf.ResNetForImageClassification(hf.ResNetConfig()).eval()
    theirs.save_pretrained("saved")
    clip = np.random.default_rng(0).normal(size=(30, 20)).astype(np.float32)
    network, ours = embedding("resnet", {"depth": 50, "weights": "saved"}, clip)
    expected = theirs.resnet(network.image(*pad([clip], torch.device("cpu")))).pooler_output
    torch.testing.assert_close(ours, expected.flatten(1), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(
    ("freeze", "trained"), [("all", 0), ("all_but_last", 8_393_728), ("none", 11_176_512)]
)
def test_resnet_equals_torchvisions_own_pipeline(published, freeze, trained):
    theirs = torchvision.models.resnet18().eval()
    theirs.load_state_dict(torch.load(published / "resnet" / "resnet18-local.pth"))
    theirs.fc = torch.nn.Identity()
    clip = np.random.default_rng(0).normal(size=(224, 224)).astype(np.float32)
    grey = torch.tensor((clip - clip.min()) / np.ptp(clip)).T.expand(1, 3, -1, -1)
    expected = theirs(torchvision.models.ResNet18_Weights.DEFAULT.transforms(resize_size=224)(grey))
    network, ours = embedding(
        "resnet", {"depth": 18, "weights": str(published / "resnet")}, clip, freeze=freeze
    )
    torch.testing.assert_close(ours, expected, atol=1e-4, rtol=1e-4)
    assert sum(p.numel() for p in network.backbone.parameters() if p.requires_grad) == trained


def test_hub_names_are_found_in_the_libraries_caches(published, monkeypatch, tmp_path):
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    cached = Path("hub/checkpoints", Path(torchvision.models.ResNet18_Weights.DEFAULT.url).name)
    cached.parent.mkdir(parents=True)
    shutil.copy(published / "resnet" / "resnet18-local.pth", cached)
    assert "backbone.conv1.weight" in import_class("resnet").published(18, "imagenet")[1]

    repository = Path(os.environ["HF_HOME"], "hub", "models--lab--tiny")
    shutil.copytree(published / "wav2vec2", repository / "snapshots" / ("a" * 40))
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text("a" * 40)
    assert import_class("wav2vec2").published("lab/tiny")[0]["config"]["hidden_size"] == 32


def test_inner_models_are_scored_with_one_pass_of_their_frozen_trunk(published, monkeypatch):
    learner, examples = learner_of("wav2vec2", published, params={"freeze": "all"})
    expected, kind, passes = learner.predict(examples.clips), type(learner.network), []
    trunk = kind.trunk
    monkeypatch.setattr(kind, "trunk", lambda *given: passes.append(1) or trunk(*given))
    scores = score_with(learner.spec, [learner.state()] * 3, *[examples.clips] * 3)
    np.testing.assert_array_equal(scores, [expected] * 3)
    assert len(passes) == len(examples.clips)
