import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

from tests.helpers import random_examples
from trainables.batching import GroupCost, length_groups, pad, random_batches
from trainables.catalogue import import_class
from trainables.dropout import dropout
from trainables.examples import lengths_of, prefixed
from trainables.learner import ModelSpec, Workbench, make_learner
from trainables.networks.encoder import Encoder
from trainables.networks.recurrent import Bidirectional
from trainables.recipe import Recipe
from trainables.scaling import Scaler
from trainables.specaugment import specaugment, time_warp
from trainables.sweep import sweep

CPU = torch.device("cpu")
SMALL = {
    "bilstm": {"width": 8, "layers": 2},
    "bilstm_attention": {"width": 8},
    "transformer": {"width": 16, "layers": 2, "positions": "learned", "max_positions": 8},
    "cnn": {"channels": 1, "depth": 2},
    "resnet": {"weights": "random", "freeze": "all_but_last"},
    "ast": {"length": 32},
    "wav2vec2": {},
    "mfcc_logistic": {},
    "mfcc_cnn": {"channels": 3, "layers": 1},
    "sonograph_cnn": {},
    "ssl_transformer": {"width": 16, "heads": 2, "layers": 1, "downstream": 8},
}
SHAPES = {"ast": (128, (1, 40)), "wav2vec2": (1, (100, 17000))}
SHAPES |= dict.fromkeys(["mfcc_logistic", "mfcc_cnn", "sonograph_cnn"], (6, (8, 9)))


def learner_of(name, published=None, device="cpu", params=None, **recipe):
    params, initial = SMALL[name] | (params or {}), None
    if name in ("ast", "wav2vec2"):
        source = {"length": 32, "positions": "cut"} if name == "ast" else {}
        params["blueprint"], state = import_class(name).published(
            **source, weights=str(published / name)
        )
        initial = prefixed("network", state)
    spec = ModelSpec(name, params, Recipe(**{"lr": 1e-3, "batch_size": 4} | recipe))
    examples = random_examples(9, *SHAPES.get(name, ()))
    learner = make_learner(spec, Workbench(device, initial))
    learner.begin(examples, 0)
    return learner, examples


def assert_same_gradients(ours, theirs):
    for mine, other in zip(ours, theirs, strict=True):
        torch.testing.assert_close(mine.grad, other.grad, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("name", SMALL)
def test_a_score_depends_on_neither_its_batch_nor_saving(name, published):
    learner, examples = learner_of(name, published)
    learner.fit_epoch(0)
    together, restored = learner.predict(examples.clips), make_learner(learner.spec)
    restored.load(learner.state())
    alone = [restored.predict([clip])[0] for clip in examples.clips]
    assert together.std() > 1e-5
    np.testing.assert_allclose(together, alone, atol=2e-6)


@pytest.mark.parametrize("name", ["bilstm", "bilstm_attention", "transformer"])
def test_length_groups_give_the_gradient_of_the_whole_batch(name):
    grouped, whole = (
        learner_of(name, params={"dropout": 0.0}, identity_loss="ge2e")[0] for _ in "ab"
    )
    grouped.network.group_cost, whole.network.group_cost = GroupCost(0, 2), None
    assert len(grouped.feeder.groups(grouped.training.clips)) > 2
    for learner in (grouped, whole):
        learner.loss(np.arange(9), 0.5, None).backward()
    assert_same_gradients(grouped.network.parameters(), whole.network.parameters())


def test_the_bidirectional_layers_equal_torchs_on_packed_sequences():
    theirs, ours = nn.LSTM(6, 5, 2, bidirectional=True), Bidirectional(nn.LSTM, 6, 5, 2)
    mirrored = [
        p
        for pair in zip(ours.forwards, ours.backwards, strict=True)
        for cell in pair
        for p in cell.parameters()
    ]
    for mine, other in zip(mirrored, theirs.parameters(), strict=True):
        mine.data.copy_(other)
    frames, lengths = pad(random_examples().clips, CPU)
    packed, (hidden, _) = theirs(nn.utils.rnn.pack_padded_sequence(frames, lengths, True, False))
    steps, final = ours(frames, lengths)
    steps = steps * (torch.arange(frames.shape[1]) < lengths[:, None])[..., None]
    torch.testing.assert_close(steps, nn.utils.rnn.pad_packed_sequence(packed, True)[0])
    torch.testing.assert_close(final, torch.cat([hidden[-2], hidden[-1]], 1))
    (steps.square().sum() + final.sum()).backward()
    (packed.data.square().sum() + hidden[-2:].sum()).backward()
    assert_same_gradients(mirrored, theirs.parameters())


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


def test_batches_are_random_and_groups_partition_them():
    rng = np.random.default_rng(0)
    first, second = (random_batches(129, 64, rng) for _ in "ab")
    assert list(map(len, first)) == [64, 65] and set(first[0]) != set(second[0])
    assert sorted(np.concatenate(first)) == list(range(129))
    groups = length_groups(np.array([100, 5, 101, 6, 5]), GroupCost(0, 20))
    assert sorted(map(sorted, groups)) == [[0, 2], [1, 3, 4]]


@pytest.mark.filterwarnings("ignore:.*meta parameter")
@pytest.mark.parametrize(
    ("name", "loss"),
    [(name, "none") for name in SMALL]
    + [("transformer", loss) for loss in ("dann", "triplet", "ge2e")],
)
def test_a_training_step_stays_on_its_device_and_never_reads_from_it(name, loss, published):
    """A meta tensor has no values: mixing it with the CPU's or waiting for one raises."""
    unfrozen = {"freeze": "none"} if name in ("ssl_transformer", "resnet", "wav2vec2") else {}
    learner, _ = learner_of(name, published, device="meta", params=unfrozen, identity_loss=loss)
    assert learner.step(np.arange(4), 1e-3, 0.5, None).device.type == "meta"


@pytest.mark.parametrize("optimizer", ["adam", "adamax", "rmsprop"])
@pytest.mark.parametrize("name", ["transformer", "sonograph_cnn"])
def test_training_goes_on_from_a_saved_state_as_if_never_stopped(name, optimizer):
    straight, resumed = (
        learner_of(name, optimizer=optimizer, identity_loss="dann")[0] for _ in "ab"
    )
    straight.fit_epoch(0)
    resumed.load(straight.state(resumable=True))
    assert straight.fit_epoch(1) == resumed.fit_epoch(1)


def test_the_loss_is_torchs_cross_entropy_weighted_by_inverse_class_share():
    learner, examples = learner_of("bilstm", params={"dropout": 0.0})
    logits = torch.tensor(learner.predict(examples.clips)).logit()
    pairs, weights = torch.stack([0 * logits, logits], 1), torch.tensor([9 / 5, 9 / 4]).double()
    expected = nn.functional.cross_entropy(pairs, torch.tensor(examples.labels), weights)
    assert learner.loss(np.arange(9), 0, None).item() == pytest.approx(expected.item(), rel=1e-5)


def test_the_sweep_takes_the_steepest_fall_not_the_lowest_loss_and_stops_on_divergence():
    tried = []

    def step(rate):
        tried.append(rate)
        return np.nan if rate > 0.81 else 2 - np.tanh(10 * (rate - 0.3))

    assert sweep(step, 1.0, 20) == pytest.approx(0.3)
    np.testing.assert_allclose(tried, np.arange(1, 18) / 20)


def test_the_model_starts_afresh_after_the_sweep():
    swept = learner_of("bilstm", lr="sweep")[0]
    assert swept.fit_epoch(0) == learner_of("bilstm", lr=swept.lr)[0].fit_epoch(0)


def test_a_frozen_trunk_runs_once_per_clip_and_never_changes(monkeypatch):
    learner, examples = learner_of("ssl_transformer")
    before, calls, trunk = copy.deepcopy(learner.network.encoder), [], learner.network.trunk
    monkeypatch.setattr(learner.network, "trunk", lambda f, n: calls.append(len(f)) or trunk(f, n))
    for epoch in range(3):
        learner.fit_epoch(epoch)
    scores = learner.predict(examples.clips)
    assert sum(calls) == len(examples)
    torch.testing.assert_close(before.state_dict(), learner.network.encoder.state_dict())
    direct = learner.network(*pad([learner.scaler(clip) for clip in examples.clips], CPU))
    np.testing.assert_allclose(scores, direct.sigmoid().detach(), atol=1e-6)


def test_pretrained_weights_are_kept_except_the_last_layer():
    teacher, examples = learner_of("bilstm")
    teacher.fit_epoch(0)
    taught = teacher.state()
    pupil = make_learner(teacher.spec, Workbench(initial=taught))
    pupil.begin(replace(examples, clips=[2 * clip for clip in examples.clips]), 1)
    changed = {name for name, v in pupil.state().items() if not np.array_equal(v, taught[name])}
    assert changed == {"network.head.1.3.weight", "network.head.1.3.bias"}


def test_scaling_matches_frosts_range_and_scikit_learn():
    from sklearn.preprocessing import StandardScaler

    clips = random_examples(300).clips
    frames = np.concatenate(clips)
    ranged = Scaler.fit(clips, "minmax")(frames)
    assert (ranged.min(), ranged.max()) == pytest.approx((-1, 1))
    expected = StandardScaler().fit_transform(frames)[:, [4, 1]]
    np.testing.assert_allclose(Scaler.fit(clips, "standard", (4, 1))(frames), expected, atol=1e-5)


def test_specaugment_warps_and_masks_a_twentieth_at_most():
    ramp = np.arange(1, 101, dtype=np.float32)[:, None] * np.ones(40, np.float32)
    assert time_warp(ramp, 30, 35)[[0, 35, 99], 0].tolist() == [1, 31, 100]
    results = [specaugment(ramp, np.random.default_rng(seed)) for seed in range(60)]
    assert max((r == 50.5).all(1).sum() for r in results) == 5
    assert max((r == 50.5).all(0).sum() for r in results) == 2
    assert max(np.abs(r - ramp)[r != 50.5].max() for r in results) == pytest.approx(5)
    for clip in random_examples(40).clips:
        assert lengths_of([specaugment(clip, np.random.default_rng(0))]) == len(clip)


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


@pytest.mark.parametrize("name", sorted(set(SMALL) - {"resnet", "cnn", "wav2vec2"}))
def test_mixed_precision_trains_on_nearly_the_same_loss_and_keeps_full_weights(name, published):
    full, mixed = (
        learner_of(name, published, precision=kind)[0] for kind in ("float32", "bfloat16")
    )
    seen = []
    mixed.network.head.register_forward_hook(lambda *call: seen.append(call[2].dtype))
    assert mixed.fit_epoch(0) == pytest.approx(full.fit_epoch(0), abs=0.05)
    assert set(seen) == {torch.bfloat16}
    assert {parameter.dtype for parameter in mixed.network.parameters()} == {torch.float32}


def test_a_sample_of_rows_is_as_balanced_as_it_can_be():
    examples = random_examples(100, lengths=(1, 2))
    for positives, expected in ((50, [10, 10]), (4, [16, 4])):
        learner = make_learner(ModelSpec("logistic", recipe=Recipe(max_rows=20)))
        learner.begin(replace(examples, labels=(np.arange(100) < positives).astype(int)), 0)
        assert np.bincount(learner.table()[1]).tolist() == expected
