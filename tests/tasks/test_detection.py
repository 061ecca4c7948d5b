import numpy as np
import pytest

from tbsearch.data.audio import decoding as audio
from tbsearch.features.config import Augmentation, FeatureConfig
from tbsearch.features.frontends import compute
from tbsearch.protocol.development import DevelopmentView
from tbsearch.tasks.detection.rows import MarkedRows


@pytest.mark.parametrize("speed", [0.9, 1.0, 1.1])
def test_a_frame_is_labelled_by_its_centre_at_any_speed(speed):
    config = FeatureConfig(kind="frames", sample_rate=16000, window=1024, hop=768)
    times = np.arange(64000) / 16000
    sound = audio.Audio(((times >= 2.5) & (times < 3.3)).astype(np.float32), 16000)
    changes = [version for version, _ in Augmentation(speed=True).copies()]
    versions = {version: compute(sound, [(config, version)]) for version in changes}
    rows = MarkedRows(np.array([1]), np.array([0]), np.array([-1]), [np.array([[2.5, 3.3]])])
    examples = DevelopmentView(rows, versions, config.step).training(0, Augmentation(speed=True))
    place = [version.speed for version in changes].index(speed)
    assert examples.frame_labels[place].tolist() == (examples.clips[place][:, 512] > 0.5).tolist()
