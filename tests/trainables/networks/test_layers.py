import numpy as np
import pytest
import torch
from torch import nn

from tbsearch.base.progress import Listener
from tbsearch.spaces.configuration import configure
from tbsearch.workflow.inputs import load_inputs
from tests.helpers import random_examples
from tests.trainables.helpers import CPU, assert_same_gradients, learner_of
from trainables.batches.batching import pad
from trainables.catalogue import import_class
from trainables.dropout import dropout
from trainables.networks import lstm_steps
from trainables.networks.encoder import Encoder
from trainables.networks.recurrent import Bidirectional
from trainables.networks.transformer import Transformer


@pytest.fixture
def inputs(cohort):
    return load_inputs(configure("logistic", {"data": cohort}), Listener())


def test_a_transformers_attention_is_what_its_last_layer_applies():
    torch.manual_seed(0)
    network, frames = Transformer(3, heads=1, layers=2, width=8).eval(), torch.randn(1, 5, 3)
    last, seen = network.encoder.layers[-1], []
    last.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0][0]))
    network(frames, torch.tensor([5]))
    query, key, _ = (seen[0] @ last.self_attn.in_proj_weight.T + last.self_attn.in_proj_bias).chunk(
        3, 1
    )
    expected = (key[1:] @ query[0] / 8**0.5).softmax(0)
    torch.testing.assert_close(network.attend(frames, torch.tensor([5]))[1][0], expected)


@pytest.mark.parametrize("width", [5, 67])
@pytest.mark.parametrize(("cell", "training"), [(nn.LSTM, True), (nn.LSTM, False), (nn.GRU, True)])
def test_the_bidirectional_layers_equal_torchs_on_packed_sequences(cell, training, width):
    torch.manual_seed(0)
    theirs = cell(6, width, 2, bidirectional=True)
    ours = Bidirectional(cell, 6, width, 2).train(training)
    mirrored = [
        p
        for pair in zip(ours.forwards, ours.backwards, strict=True)
        for layer in pair
        for p in layer.parameters()
    ]
    for mine, other in zip(mirrored, theirs.parameters(), strict=True):
        mine.data.copy_(other)
    frames, lengths = pad(random_examples().clips, CPU)
    packed, hidden = theirs(nn.utils.rnn.pack_padded_sequence(frames, lengths, True, False))
    hidden = hidden[0] if cell is nn.LSTM else hidden
    steps, final = ours(frames, lengths)
    steps = steps * (torch.arange(frames.shape[1]) < lengths[:, None])[..., None]
    torch.testing.assert_close(steps, nn.utils.rnn.pad_packed_sequence(packed, True)[0])
    torch.testing.assert_close(final, torch.cat([hidden[-2], hidden[-1]], 1))
    torch.testing.assert_close(final, ours.final(frames, lengths))
    (steps.square().sum() + final.sum()).backward()
    (packed.data.square().sum() + hidden[-2:].sum()).backward()
    assert_same_gradients(mirrored, theirs.parameters())


@pytest.mark.parametrize("size", [1e-3, 30, 1e30, float("nan")])
def test_the_compiled_lstm_follows_torchs_to_saturation_and_passes_on_a_nan(size):
    torch.manual_seed(0)
    layers, frames = Bidirectional(nn.LSTM, 1, 40, 1), size * torch.randn(3, 9, 1)
    lengths = torch.tensor([1, 9, 4])
    compiled, fused = (layers.train(mode).final(frames, lengths) for mode in (True, False))
    assert compiled.isnan().all() if size != size else torch.allclose(compiled, fused, atol=1e-5)


def test_the_lstm_is_compiled_even_if_numbas_cache_fails(monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.load", refuse)
    assert lstm_steps._compiled("f4(f4)")(lambda x: x + 1)(2) == 3


def test_the_compiled_lstm_refuses_a_second_backward_pass():
    loss = Bidirectional(nn.LSTM, 2, 3, 1).final(torch.ones(1, 4, 2), torch.tensor([4])).sum()
    loss.backward(retain_graph=True)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


@pytest.mark.parametrize("rate", [0, 1e-9], ids=["fused attention", "attention with dropout"])
def test_the_encoder_equals_torchs(rate):
    ours = Encoder(3, 8, 2, 16, rate)
    layer = nn.TransformerEncoderLayer(8, 2, 16, 0.0, batch_first=True)
    theirs = nn.TransformerEncoder(layer, 3, enable_nested_tensor=False)
    theirs.load_state_dict(ours.state_dict())
    tokens, lengths = pad(random_examples(width=8).clips, CPU)
    padding = torch.arange(tokens.shape[1]) >= lengths[:, None]
    outputs = ours(tokens, lengths, first_only=True)[:, 0], theirs(tokens, None, padding)[:, 0]
    torch.testing.assert_close(*outputs)
    for output in outputs:
        (output * torch.arange(8)).mean().backward()
    assert_same_gradients(ours.parameters(), theirs.parameters())


def test_recomputing_long_clips_gives_the_same_gradient_under_dropout(monkeypatch):
    learners = [learner_of("transformer")[0] for _ in "ab"]
    for learner, longest in zip(learners, (999, 0), strict=True):
        monkeypatch.setattr("trainables.networks.encoder._LONGEST_KEPT", longest)
        torch.manual_seed(0)
        learner.loss(np.arange(9), 0, None).backward()
    assert_same_gradients(*(learner.network.parameters() for learner in learners))


def test_attention_equals_torchs_single_head():
    ours, theirs = (
        import_class("bilstm_attention")(6, width=4),
        nn.MultiheadAttention(8, 1, batch_first=True),
    )
    theirs.in_proj_weight.data = torch.cat([ours.query.weight, ours.key.weight, ours.value.weight])
    theirs.in_proj_bias.data = torch.cat([ours.query.bias, torch.ones(8), ours.value.bias])
    theirs.out_proj = ours.output
    frames, lengths = pad(random_examples().clips, CPU)
    steps, final = ours.encoder(frames, lengths)
    expected = theirs(
        final[:, None], steps, steps, torch.arange(frames.shape[1]) >= lengths[:, None]
    )
    torch.testing.assert_close(ours.embed(frames, lengths), expected[0][:, 0])


def test_dropout_has_its_rate_keeps_the_mean_and_follows_the_seed():
    torch.manual_seed(0)
    first, second = (dropout(torch.ones(401, 501), 0.1, True) for _ in "ab")
    torch.manual_seed(0)
    assert torch.equal(dropout(torch.ones(401, 501), 0.1, True), first)
    assert (first == 0).float().mean() == pytest.approx(0.1, abs=0.003)
    assert ((first == 0) & (second == 0)).float().mean() == pytest.approx(0.01, abs=0.001)
    assert first.mean() == pytest.approx(1, abs=0.003)


@pytest.mark.parametrize(
    ("name", "params", "count", "tolerance"),
    [
        ("bilstm", {"inputs": 180, "width": 32}, 55e3, 0.04),
        ("bilstm_attention", {"inputs": 180, "width": 32}, 75e3, 0.03),
        ("cnn", {"channels": 8, "depth": 5}, 2.4e6, 0.02),
        ("transformer", {"inputs": 128, "layers": 8}, 1.1e6, 0.03),
        ("resnet", {"depth": 18}, 11e6, 0.02),
        ("resnet", {"depth": 50}, 24e6, 0.03),
        ("ast", {"inputs": 128}, 87e6, 0.02),
        ("wav2vec2", {"head": "linear"}, 95e6, 0.01),
        ("sonograph_cnn", {"frames": 256}, 2_692_481, 0),
    ],
)
def test_parameter_counts_are_the_papers(name, params, count, tolerance):
    """Frost Table 7.11, which rounds, and Haritaoglu Table II."""
    model = import_class(name)
    if name in ("ast", "wav2vec2"):
        source = {"length": 1024, "positions": "cut"} if name == "ast" else {}
        params = params | {"blueprint": model.published(**source, weights="random")[0]}
    with torch.device("meta"):
        assert sum(p.numel() for p in model(**params).parameters()) == pytest.approx(
            count, tolerance
        )
