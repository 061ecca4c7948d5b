from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

from tests.trainables.helpers import SMALL, learner_of
from trainables.learners.factory import make_learner
from trainables.learners.interface import TrialContext
from trainables.learners.sweep import sweep


@pytest.mark.parametrize("name", SMALL)
def test_a_score_depends_on_neither_its_batch_nor_saving(name, published):
    learner, examples = learner_of(name, published)
    learner.fit_epoch(0)
    together, restored = learner.predict(examples.clips), make_learner(learner.spec)
    restored.load(learner.state())
    alone = [restored.predict([clip])[0] for clip in examples.clips]
    assert together.std() > 1e-5
    np.testing.assert_allclose(together, alone, atol=2e-6)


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


@pytest.mark.parametrize("name", ["bilstm", "bilstm_attention"])
def test_a_training_step_has_no_batched_outer_product(name):
    """On CUDA, torch would hand it to Triton, which needs a C compiler."""
    learner, _ = learner_of(name)
    with torch.profiler.profile(record_shapes=True) as profile:
        learner.step(np.arange(4), 1e-3, 0.5, None)
    shapes = [event.input_shapes for event in profile.events() if event.name == "aten::bmm"]
    assert profile.events() and [left for left, *_ in shapes if left[2] == 1] == []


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


def test_pretrained_weights_are_kept_except_the_last_layer():
    teacher, examples = learner_of("bilstm")
    teacher.fit_epoch(0)
    taught = teacher.state()
    pupil = make_learner(teacher.spec, TrialContext(initial=taught))
    pupil.begin(replace(examples, clips=[2 * clip for clip in examples.clips]), 1)
    changed = {name for name, v in pupil.state().items() if not np.array_equal(v, taught[name])}
    assert changed == {"network.head.1.3.weight", "network.head.1.3.bias"}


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
