from types import SimpleNamespace

import pytest

from tbsearch.search.execution import checkpoint_timer
from tbsearch.search.progress_reporter import TimeLeft


@pytest.mark.parametrize("size", [1e6, 5e9])
@pytest.mark.parametrize("bytes_per_second", [45e6, 1e9])
def test_checkpoints_take_under_a_twentieth_of_the_time(monkeypatch, size, bytes_per_second):
    clock = {"training": 0, "saving": 0}
    monkeypatch.setattr(
        checkpoint_timer, "time", SimpleNamespace(monotonic=lambda: sum(clock.values()))
    )
    timer = checkpoint_timer.CheckpointTimer(60, size)
    for _ in range(1000):
        clock["training"] += 10
        if timer.due:
            timer.save(lambda: clock.update(saving=clock["saving"] + size / bytes_per_second))
        assert clock["saving"] < 0.05 * sum(clock.values())
    assert clock["saving"] >= 3 * size / bytes_per_second


def test_the_time_left_ignores_the_wait_for_the_first_trial():
    estimate = TimeLeft(done_before=0)
    updates = [(0, 0), (17, 1), (18, 11), (22, 51), (27, 100)]
    left = [estimate.update(now, done, 100) for now, done in updates]
    assert left == [None, None, None, pytest.approx(4.9), 0]
