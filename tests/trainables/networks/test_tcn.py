import numpy as np
import pytest
import torch

from tests.trainables.helpers import learner_of
from trainables.networks.tcn import TCN
from trainables.recipe import Recipe


@pytest.mark.parametrize("pooling", ["mean", "mean_std", "mean_max"])
@pytest.mark.parametrize("training", [False, True])
def test_neither_padding_nor_a_clips_level_changes_its_logit(pooling, training):
    torch.manual_seed(0)
    network = TCN(8, 4, stride=2, pooling=pooling, dropout=0, mask=0).train(training)
    frames, lengths = torch.randn(3, 21, 8), torch.tensor([21, 6, 1])
    valid = (torch.arange(21) < lengths[:, None])[..., None]
    louder = (frames + torch.tensor([1.0, -2, 3])[:, None, None]) * valid
    longer = torch.nn.functional.pad(louder, (0, 0, 0, 10))
    torch.testing.assert_close(
        network(frames * valid, lengths), network(longer, lengths), atol=1e-4, rtol=1e-4
    )


def test_one_cycle_is_torchs_schedule():
    optimizer = torch.optim.SGD([torch.zeros(1)], 1.0)
    theirs = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1.0, 1000, cycle_momentum=False)
    for step in range(999):
        ours = Recipe(schedule="one_cycle").rate_factor((step + 0.5) / 1000)
        assert ours == pytest.approx(theirs.get_last_lr()[0], abs=0.005)
        optimizer.step()
        theirs.step()


def test_training_takes_a_new_crop_of_each_clip_and_scoring_takes_it_whole():
    learner, examples = learner_of("tcn", random_crop=5)
    rng, longest = np.random.default_rng(0), int(np.argmax(list(map(len, examples.clips))))
    whole, starts = examples.clips[longest], set()
    for _ in range(200):
        crops = learner.epoch_examples(rng).clips
        assert [len(crop) for crop in crops] == [min(len(clip), 5) for clip in examples.clips]
        start = int(np.flatnonzero((whole == crops[longest][0]).all(axis=1))[0])
        assert np.array_equal(crops[longest], whole[start : start + 5])
        starts.add(start)
    assert starts == set(range(len(whole) - 4))
    learner.fit_epoch(0)
    assert len(set(learner.predict([whole, whole[:5], whole[-5:]]))) == 3
