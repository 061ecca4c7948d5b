"""Who is blamed for an error, and where work goes afterwards. Ray's nodes are imagined."""

import errno
from itertools import count
from types import SimpleNamespace

import pytest
import ray
import torch
import yaml

from tbsearch.base.progress import Listener, SaysOnce
from tbsearch.config.settings import Settings
from tbsearch.errors import SearchError
from tbsearch.search.execution import autoscaler, capacity, faulty_places, waiting
from tbsearch.search.execution.remote_calls import fault_in_rays_error
from tbsearch.search.execution.routing import FoldSearcher
from tbsearch.search.job_queues import JobList
from tbsearch.search.training.jobs import StepResult
from tbsearch.search.training.machine_faults import MachineFault, Place, machine_fault
from tests.fake_cards import ECC, FULL, ILLEGAL, MEMORY
from tests.helpers import ROOT

HEAD, FIRST, SECOND = (Place(name, f"10.0.0.{n}") for n, name in enumerate(["head", "a", "b"]))
CARD = Place(FIRST.node, FIRST.address, "0")
BUSY = torch.AcceleratorError("CUDA error: CUDA-capable device(s) is/are busy or unavailable")
TOO_LARGE = torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 20.00 GiB.")


class Heard(Listener):
    def __init__(self):
        self.texts = []
        self.note = self.warn = self.texts.append


class Cluster:
    """A head and two workers with a card each, and a searcher with two jobs."""

    def __init__(self, monkeypatch, cluster_file=None):
        self.nodes = [
            {"NodeID": p.node, "NodeManagerAddress": p.address, "Alive": True, "Resources": shape}
            for p, shape in [(HEAD, {}), *((p, {"CPU": 2, "GPU": 1}) for p in (FIRST, SECOND))]
        ]
        monkeypatch.setattr(ray, "nodes", lambda: self.nodes)
        monkeypatch.setattr(faulty_places, "here", lambda: HEAD)
        for module in (autoscaler, capacity):
            monkeypatch.setattr(module, "cluster_file", lambda: cluster_file)
        heard = Heard()
        self.said = heard.texts
        self.faulty = faulty_places.FaultyPlaces(SaysOnce(heard))
        self.room = capacity.Room(Settings(resources={"gpu": 0.5}), self.faulty)
        self.recorded = []
        spec = SimpleNamespace(model=SimpleNamespace(name="bilstm"))
        jobs = [lambda name=name: SimpleNamespace(name=name, spec=spec) for name in ("one", "two")]
        queue = JobList(jobs, lambda name, result: self.recorded.append((name, result.status)))
        setup = SimpleNamespace(store=SimpleNamespace(delete=len, require=list))
        self.searcher = FoldSearcher(queue, self.room, setup, self.faulty.listener)
        self._ids = map(str, count())

    def run(self, status, fault=None):
        """Let the next job end like this, as the runner would, and return its config."""
        self.room.count_anew()
        trial = next(self._ids)
        config = self.searcher.suggest(trial)
        self.searcher.record(trial, [StepResult(status, fault=fault)])
        self.searcher.on_trial_complete(trial)
        self.searcher.take_back_jobs()
        return config


@pytest.fixture
def nodes(monkeypatch):
    return Cluster(monkeypatch)


@pytest.mark.parametrize(
    ("error", "free", "kind"),
    [
        (TOO_LARGE, 0.9, None),
        (TOO_LARGE, 0.3, None),  # Its neighbours are within their shares.
        (TOO_LARGE, 0.01, "card"),
        (TOO_LARGE, 0.15, "card"),
        (FULL, 0, "card"),
        (BUSY, 1, "unshared"),
        (ImportError("cannot import name 'typo' from 'torch'"), 1, None),
        (ECC, 1, "card"),
        (ILLEGAL, 1, "process"),
        (ModuleNotFoundError("No module named 'torch'"), 1, "package"),
        (OSError(errno.ENOSPC, "No space left on device"), 1, "node"),
        (FileNotFoundError(errno.ENOENT, "No such file"), 1, None),
        (FloatingPointError("NaN"), 1, None),
    ],
)
def test_an_error_is_the_machines_only_if_another_could_spare_it(monkeypatch, error, free, kind):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda: (free * MEMORY, MEMORY))
    fault = machine_fault(error, CARD, share=0.25)
    assert (fault and fault.kind) == kind
    assert not fault or fault.place == (CARD if kind not in ("package", "node") else FIRST)


@pytest.mark.parametrize("kind", ["package", "node"])
def test_a_job_leaves_a_faulty_node_until_none_is_left(nodes, kind):
    nodes.run("failed", MachineFault(kind, FIRST, "it is ill"))
    again = nodes.run("complete")
    assert (again["job"], again["nodes"]) == ("one", {"ray.io/node-id": "!in(a)"})
    assert nodes.recorded == [("one", "complete")] and nodes.room.parallel(["ridge"]) == 2
    assert len(nodes.said) == 1 and "set aside the node 10.0.0.1" in nodes.said[0]
    nodes.run("failed", MachineFault(kind, SECOND, "so is this"))
    with pytest.raises(SearchError, match=r"(?s)No node is left.*10.0.0.1, it is ill.*so is this"):
        nodes.run("complete")


def test_a_model_that_spoils_every_process_fails_and_costs_no_card(nodes):
    spoilt = MachineFault("process", CARD, "illegal access")
    nodes.run("failed", spoilt)
    assert not nodes.faulty.set_aside
    nodes.run("failed", spoilt)
    assert list(nodes.faulty.set_aside) == [CARD] and not nodes.recorded
    nodes.run("failed", MachineFault("process", Place("b", SECOND.address, "0"), "illegal access"))
    assert nodes.recorded == [("one", "failed")] and not nodes.faulty.set_aside
    assert "GPU 0 of the node 10.0.0.1 is used again" in nodes.said[-1]
    nodes.faulty.blame(spoilt, "two")
    nodes.faulty.blame(spoilt, "three")
    assert "set aside GPU 0 of the node 10.0.0.1 again" in nodes.said[-1]


def test_a_bad_card_that_cannot_be_reserved_costs_its_node_only_the_networks(nodes):
    nodes.run("failed", MachineFault("card", CARD, "ECC"))
    assert nodes.run("complete")["nodes"] == {"ray.io/node-id": "!in(a)"}
    assert (nodes.room.parallel(["bilstm"]), nodes.room.parallel(["ridge"])) == (2, 4)
    assert nodes.faulty.label_selector(on_gpu=False) == {}


def test_the_drivers_own_node_is_never_set_aside(nodes):
    nodes.run("failed", MachineFault("package", HEAD, "No module named 'rare'"))
    assert nodes.recorded == [("one", "failed")] and not nodes.said
    with pytest.raises(SearchError, match="No space left"):
        nodes.run("failed", MachineFault("node", HEAD, "No space left"))


def test_a_package_that_the_driver_lacks_too_is_the_jobs_fault(nodes):
    nodes.run("failed", MachineFault("package", FIRST, "No module named 'rare.part'"))
    assert nodes.recorded == [("one", "failed")] and not nodes.faulty.set_aside


def test_cards_that_admit_one_process_are_taken_whole(nodes):
    assert nodes.run("failed", MachineFault("unshared", CARD, "busy"))["resources"]["GPU"] == 0.5
    assert nodes.run("complete")["resources"]["GPU"] == 1
    assert nodes.recorded == [("one", "complete")] and not nodes.faulty.set_aside


def test_an_autoscaler_does_not_replace_faulty_nodes_for_ever(monkeypatch):
    file = yaml.safe_load((ROOT / "cluster.yaml").read_text())
    del file["available_node_types"]["cpu_worker"]
    file["available_node_types"]["gpu_worker"] |= {"max_workers": 2}
    file["available_node_types"]["gpu_worker"]["resources"] = {"CPU": 2, "GPU": 1}
    nodes = Cluster(monkeypatch, file)
    for node, place in zip(nodes.nodes[1:], (FIRST, SECOND), strict=True):
        nodes.run("failed", MachineFault("package", place, "No module named 'torch'"))
        node["Alive"] = False
    with pytest.raises(SearchError, match="No node is left"):
        nodes.room.count_anew()


def test_a_worker_that_cannot_start_is_traced_to_its_node(nodes):
    text = "ray::JobTrainable.__init__() (pid=7, ip=10.0.0.2, actor_id=1)\n{}"
    lacking = fault_in_rays_error(text.format("ModuleNotFoundError: No module named 'av'"))
    assert lacking == MachineFault("package", SECOND, "No module named 'av'")
    assert fault_in_rays_error(text.format("ValueError: wrong")) is None


@pytest.mark.parametrize("is_node_up", [False, True])
def test_a_wait_is_said_and_ends_unless_it_is_a_queue(nodes, monkeypatch, is_node_up):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(waiting, "time", clock)
    nodes.searcher.suggest("0")
    del nodes.nodes[3 if is_node_up else 1 :]
    for clock.now in (0, 30):
        nodes.searcher.watch(is_any_running=False)
    assert not nodes.said
    for clock.now in (70, 80):
        nodes.searcher.watch(is_any_running=False)
    (said,) = nodes.said
    assert "1 core and 0.5 of a GPU" in said and ("other jobs" in said) == is_node_up
    clock.now = 3600
    if is_node_up:
        nodes.searcher.watch(is_any_running=False)
    else:
        with pytest.raises(SearchError, match=r"came up in 30 minutes.*resources.gpu=0"):
            nodes.searcher.watch(is_any_running=False)
