"""A quick search on two nodes, of which the one with the audio runs no trial."""

import pytest

import tbsearch
from tests.cluster.hosts import network
from tests.cluster.searches import RUN, assert_same_results, most_at_once, put_study

START = "RAY_AUTH_TOKEN=secret ray start --disable-usage-stats --object-store-memory=100000000"


@pytest.mark.slow
def test_a_search_joins_the_running_cluster_and_equals_a_local_one(tmp_path, cluster):
    with network(tmp_path, ["head", "worker"], with_source=["head", "worker"]) as hosts:
        head, worker = hosts.values()
        put_study(head.home)
        head.run(f"{START} --head --num-cpus=0 --include-dashboard=false")
        worker.run(f"{START} --address={head.address}:6379 --num-cpus=2 --num-gpus=1")
        run = f"RAY_AUTH_TOKEN=secret {RUN} model.pause=0 resources.gpu=1 out=spread"
        code, output = head.attempt(run)
        assert code == 2 and f"On the node {worker.address}" in output and "Add storage=" in output
        head.run(f"{run} storage=/mnt")
    alone = tbsearch.run(head.home / "space.yaml", model={"pause": 0})
    assert_same_results(head.home / "spread", alone.path)
    assert most_at_once(head.home / "spread") == {f"{worker.address} gpu 0": 1}


@pytest.mark.slow
def test_nodes_that_lack_a_package_or_room_are_set_aside(tmp_path, cluster):
    names = ["head", "no-torch", "no-safetensors", "full", "sound"]
    with network(tmp_path, names, with_source=names) as hosts:
        head = hosts["head"]
        put_study(head.home)
        head.run(f"{START} --head --num-cpus=0 --include-dashboard=false")
        for package in ("torch", "safetensors"):  # A trial imports one, and its worker the other.
            lacking = f'raise ModuleNotFoundError("No module named {package}")'
            (hosts[f"no-{package}"].home / f"{package}.py").write_text(lacking)
        hosts["full"].run("mount -o remount,bind,ro /mnt")
        for name in names[1:]:
            hosts[name].run(f"PYTHONPATH=$HOME {START} --address={head.address}:6379 --num-cpus=1")
        command = "RAY_AUTH_TOKEN=secret tbsearch {} space=space.yaml storage=/mnt"
        output = head.run(command.format("run") + " model.pause=0.3 out=spread")
        code, checked = head.attempt(command.format("doctor"))
    by_node = {part.split(":")[0]: part for part in checked.split("\nOn the node ")[1:]}
    for name in names[1:]:
        is_faulty = name != "sound"
        assert output.count(f"set aside the node {hosts[name].address}") == is_faulty, output
        assert ("  failed " in by_node[hosts[name].address]) == is_faulty, checked
    assert code == 1
    alone = tbsearch.run(head.home / "space.yaml", model={"pause": 0.3})
    assert_same_results(head.home / "spread", alone.path)
