"""Graphs and small trained winners, without a search."""

import numpy as np
import onnx
import onnxruntime
import pandas as pd

from tbsearch.config.settings import Settings
from tbsearch.costs.fold_costs import FoldCosts
from tbsearch.data.audio.decoding import Audio
from tbsearch.exporting.graph import FLOAT, Graph
from tbsearch.features.frontends import compute
from tbsearch.protocol.candidate import Candidate
from tbsearch.protocol.development import DevelopmentRows, DevelopmentView
from tbsearch.protocol.partition import Development
from tbsearch.results.saved_model import Member
from tbsearch.search.training.inner_models import InnerModels
from tbsearch.search.training.jobs import TrainingSpec
from tbsearch.tasks.detection.rows import MarkedRows
from trainables.examples import section
from trainables.learners.interface import TrialContext

RATE = 16000


def sound(seconds, seed=0, rate=RATE):
    """Bursts of coloured noise, with quiet between them."""
    rng, times = np.random.default_rng(seed), np.arange(max(round(seconds * rate), 1)) / rate
    noise = np.convolve(rng.normal(size=len(times)), rng.uniform(0.2, 0.8) ** np.arange(9), "full")
    envelope = np.exp(-rng.uniform(8, 20) * (times % 0.9)) + 0.002
    return (rng.uniform(0.02, 0.2) * envelope * noise[: len(times)]).astype(np.float32)


def as_function(expression):
    """Run `expression`, a function of one vector of a graph, in onnxruntime."""
    graph = Graph()
    graph.output(expression(graph.input(FLOAT, [None], "x")), FLOAT)
    session = onnxruntime.InferenceSession(graph.model({}).SerializeToString())
    return lambda values: session.run(None, {"x": values})[0]


def train(params, patients=24, inner=2, clips_each=1):
    """Return a member that was trained on made-up sounds, and what counts its cost."""
    numbers, candidate = np.arange(patients * clips_each), Candidate.from_params(params, RATE)
    clips = [sound(0.2 + 0.01 * number, number) for number in numbers]
    owners = numbers % patients
    rows = DevelopmentRows(owners % 2, owners, owners // 2 % inner)
    if "train.task" in params:
        rows = MarkedRows(**vars(rows), events=[np.array([[0, 0.1]])] * patients)
    (request,) = candidate.requests()
    features = [compute(Audio(clip, RATE), [request])[0] for clip in clips]
    view = DevelopmentView(rows, {request[1]: features}, candidate.features.step)
    spec = TrainingSpec(candidate.model, candidate.augment, (0,), _no_objective, stop_after=1)
    models = InnerModels(spec, view, TrialContext())
    models.begin()
    weights = models.step().weights
    member = Member(candidate.to_params(), [section(f"member{k}", weights) for k in range(inner)])
    seconds = np.array([len(clip) / RATE for clip in clips])
    return member, FoldCosts(Development(numbers, rows, RATE), seconds, pd.DataFrame(), Settings())


def _no_objective(examples, scores):
    return np.zeros(1), np.zeros(1)


def nodes(graph):
    """Every node, with those inside loops."""
    for node in graph.node:
        yield node
        for attribute in node.attribute:
            if attribute.type == onnx.AttributeProto.GRAPH:
                yield from nodes(attribute.g)
