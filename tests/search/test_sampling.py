from collections import Counter

import pytest

from tbsearch import InputError
from tbsearch.config.settings import SearchSettings
from tbsearch.search.sampling import plan_sampling
from tbsearch.spaces.configuration import configure
from tests.helpers import write_space


def space_of(name, keys=None):
    return configure(name, keys or {}, demo=False).space


@pytest.mark.parametrize("sampler", ["auto", "grid", "random", "qmc"])
@pytest.mark.parametrize("trials", [30, 216, 999])
def test_samplers_give_distinct_points_of_the_space_and_repeat_by_seed(sampler, trials):
    space, search = (
        space_of("bilstm", {"recipe": "paper"}),
        SearchSettings(sampler=sampler, trials=trials),
    )
    keys, again, other = (
        [p.key for p in plan_sampling(space, search, s).points] for s in (0, 0, 1)
    )
    assert len(set(keys)) == min(trials, 216) and set(keys) <= {point.key for point in space.grid}
    assert keys == again != other


def test_auto_is_a_grid_only_when_the_budget_covers_the_space():
    samplers = [
        plan_sampling(space_of("bilstm", {"recipe": "paper"}), SearchSettings(trials=n), 0).sampler
        for n in (215, 216)
    ]
    assert samplers == ["random", "grid"]
    with pytest.raises(InputError, match="continuous range"):
        plan_sampling(space_of("classical"), SearchSettings(sampler="grid"), 0)


def test_qmc_covers_a_log_range_evenly():
    space = space_of(
        write_space(model={"name": "logistic", "C": {"low": 1, "high": 1e4, "log": True}})
    )
    points = plan_sampling(space, SearchSettings(sampler="qmc", trials=16), 0).points
    assert Counter(len(str(int(p.params["model.C"]))) for p in points) == {1: 4, 2: 4, 3: 4, 4: 4}
