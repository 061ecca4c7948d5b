"""Each kind of features and each pooling is computed, and then exported and costed or refused."""

from typing import get_args

import numpy as np
import pytest

from tbsearch.costs.exportable import export_obstacle
from tbsearch.costs.front_ends import front_end_parts
from tbsearch.data.audio.decoding import Audio
from tbsearch.exporting import frontends as graphs
from tbsearch.features.alterations import ORIGINAL
from tbsearch.features.config import PRECOMPUTED, FeatureConfig, Kind, Pool
from tbsearch.features.frontends import compute
from tbsearch.protocol.candidate import Candidate
from tests.exporting.helpers import RATE, as_function, sound

FROM_AUDIO = [kind for kind in get_args(Kind) if kind != PRECOMPUTED]
CASES = [{"kind": kind} for kind in FROM_AUDIO] + [{"pool": pool} for pool in get_args(Pool)]
COMMON = {"sample_rate": RATE, "window": 400, "hop": 160, "size": 24, "encoder": "yamnet"}


def computed(config):
    return compute(Audio(sound(0.4), RATE), [(config, ORIGINAL)])[0]


def exported(config):
    return as_function(lambda clip: graphs.compute(clip, RATE, [config])[config])(sound(0.4))


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_kind_is_handled_everywhere_or_refused_by_name(case):
    config = FeatureConfig(**COMMON, **case, layer=2)
    values = computed(config)
    assert np.isfinite(values).all()
    params = {f"features.{key}": value for key, value in dict(config).items()}
    obstacle = export_obstacle(Candidate.from_params(params | {"model.name": "logistic"}))
    if config.kind in ("kaldi", "waveform"):
        assert obstacle == f"features.kind={config.kind}"
        return
    assert obstacle is None and sum(part.bytes for part in front_end_parts(config).values())
    np.testing.assert_allclose(exported(config), values, atol=1e-3 * np.abs(values).max())


def test_no_two_kinds_give_the_same_values():
    configs = {FeatureConfig(**COMMON, **case, layer=2) for case in CASES}
    assert len({computed(config).tobytes() for config in configs}) == len(configs)


@pytest.mark.parametrize("key", ["kind", "pool"])
def test_an_unknown_kind_fails_loudly(key):
    config = FeatureConfig(**COMMON).model_copy(update={key: "new"})
    for handle in (computed, exported, front_end_parts):
        with pytest.raises(NotImplementedError, match=f"features.{key}=new"):
            handle(config)
