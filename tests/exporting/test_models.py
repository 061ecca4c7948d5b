"""Every kind of member scores as it does in `predict`, in a file no larger than was counted."""

import numpy as np
import onnx
import pytest

from tbsearch.costs.exportable import export_obstacle
from tbsearch.exporting.checking import Session, predicted_scores, segmented_scores
from tbsearch.exporting.classifier import classifier_graph
from tbsearch.exporting.detector import detector_graph
from tbsearch.exporting.graph import Graph
from tbsearch.exporting.log_odds import clear_of_ties
from tbsearch.exporting.sample_inputs import Person
from tbsearch.protocol.candidate import Candidate
from tbsearch.protocol.ensemble import Blend
from tbsearch.results.saved_model import Member, SavedModel
from tbsearch.stats.events import EventRule
from tests.exporting.helpers import RATE, nodes, sound, train
from tests.trainables.helpers import SMALL
from trainables.catalogue import SHIPPED

FRAMES = {"sample_rate": RATE, "window": 512, "hop": 256, "size": 12}
MEAN, FIXED = {"pool": "mean_std"}, {"kind": "mfcc", "seconds": 0.2}
CLASSIFIERS = [
    ("logistic", {}, MEAN | {"subset": [7, 2, 20]}),
    ("logistic", {}, {}),
    ("ridge", {"kernel": "linear"}, {"pool": "modulation"}),
    ("ridge", {"kernel": "rbf"}, MEAN | {"segments": 3}),
    ("ridge", {"kernel": "rbf", "landmarks": 5}, MEAN),
    ("svm", {}, {"kind": "descriptors", "pool": "summary"}),
    ("svm", {"kernel": "linear"}, MEAN),
    ("knn", {"n_neighbors": 3}, MEAN),
    ("bilstm", SMALL["bilstm"], {"subset": [3, 1]}),
    *((name, SMALL[name], {}) for name in ("bilstm_attention", "transformer", "ssl_transformer")),
    *(("tcn", SMALL["tcn"] | {"pooling": pooling}, {}) for pooling in ("mean_std", "mean_max")),
    ("transformer", {"width": 8, "layers": 1}, {"loudest": 40}),
    *((name, SMALL[name], {}) for name in ("cnn", "resnet")),
    *((name, SMALL[name], FIXED) for name in ("mfcc_logistic", "mfcc_cnn")),
    ("sonograph_cnn", {}, FIXED | {"coughs_only": True, "deltas": False}),
]
DETECTORS = [
    ("logistic", {}, {"window": 401, "hop": 160}),
    ("bigru", {"width": 4}, {}),
    ("crnn", {"channels": 2, "width": 4}, {"subframes": 2}),
    ("frame_cnn", {"channels": 2}, {"subframes": 4}),
    ("sincnet", {"filters": 4, "channels": 4, "dense": 8}, {"kind": "frames"}),
]
PEOPLE = [
    Person([sound(seconds, seed) for seed, seconds in enumerate(lengths, 50)], {})
    for lengths in ([0.01], [0.25, 0.3], [0.1, 0.7, 4.0])
]


def params_of(name, model, features, **recipe):
    sections = {
        "model": {"name": name, **model},
        "features": FRAMES | features,
        "train": {"scale": "standard", "lr": 0.003, **recipe},
    }
    return {f"{section}.{k}": v for section, keys in sections.items() for k, v in keys.items()}


def exported(build, model, int8=False):
    graph = Graph(int8)
    proto = graph.model(build(graph, [model]))
    onnx.checker.check_model(proto)
    assert {node.domain for node in nodes(proto.graph)} == {""}
    return proto, Session(proto.SerializeToString(), [model])


def assert_counted(proto, costs, members):
    assert 0 <= costs.of(members).bytes - proto.ByteSize() < 0.1 * proto.ByteSize() + 80_000


@pytest.mark.parametrize("case", CLASSIFIERS, ids=str)
def test_a_classifier_scores_as_predict_does(case):
    member, costs = train(params := params_of(*case), patients=8 if case[0] == "resnet" else 23)
    states = member.states[: 1 if case[0] == "resnet" else 2]
    model = SavedModel([Member(member.params, states)], thresholds={"audio": 0.5})
    proto, session = exported(classifier_graph, model)
    expected = predicted_scores([model], PEOPLE)
    assert session.largest_difference(PEOPLE, expected) < min(2e-5, np.ptp(expected) / 10)
    if states == member.states:
        assert_counted(proto, costs, [params])


@pytest.mark.parametrize("case", CLASSIFIERS[:8], ids=str)
def test_an_estimator_with_wccn_scores_as_predict_does(case):
    params = params_of(*case, wccn=1, per_patient=case[0] == "ridge")
    member, costs = train(params, patients=16, clips_each=3)
    assert all("wccn" in state for state in member.states)
    model = SavedModel([member], thresholds={"audio": 0.5})
    proto, session = exported(classifier_graph, model)
    expected = predicted_scores([model], PEOPLE)
    assert session.largest_difference(PEOPLE, expected) < min(2e-5, np.ptp(expected) / 10)
    assert_counted(proto, costs, [params])


@pytest.mark.parametrize("case", DETECTORS, ids=str)
def test_a_detector_scores_frames_as_segment_does(case):
    member, costs = train(params := params_of(*case, task="detection"))
    model = SavedModel([member], thresholds={"frame": 0.5}, event_rule=EventRule(0.5, 3, 1))
    proto, session = exported(detector_graph, model)
    people = [*PEOPLE[:2], Person([sound(10), sound(1)], {})]
    assert session.largest_difference(people, segmented_scores([model], people)) < 1e-4
    assert_counted(proto, costs, [params])


def test_every_shipped_model_is_exported_here_or_refused():
    covered = {case[0] for case in CLASSIFIERS + DETECTORS} | {"whisper"}  # In test_auto.py.
    refused = {n for n in SHIPPED if export_obstacle(Candidate.from_params({"model.name": n}))}
    assert covered | refused == set(SHIPPED) and not covered & refused


@pytest.mark.parametrize("wccn", [0, 0.3])
def test_members_share_an_encoder_and_as_int8_their_training_rows(wccn):
    yamnet = {"kind": "embedding", "encoder": "yamnet", "pool": "mean"}
    views = [yamnet | {"layer": 2}, yamnet | {"layer": 4}, yamnet | {"layer": 4, "pool": "std"}]
    views.append(MEAN | {"sample_rate": 8000})
    params = [params_of("ridge", {"kernel": "rbf"}, view, wccn=wccn) for view in views]
    shape = {"patients": 20, "clips_each": 2} if wccn else {"patients": 40}
    members, costs = zip(*(train(each, inner=4, **shape) for each in params), strict=True)
    blends = [Blend(weight=0.1 * n, centre=0.1 * n, spread=1 / n) for n in (4, 3, 2, 1)]
    members = [Member(m.params, m.states, blend) for m, blend in zip(members, blends, strict=True)]
    model = SavedModel(members, "vote", {"audio": 0.5})
    expected = predicted_scores([model], PEOPLE)

    proto, session = exported(classifier_graph, model)
    assert session.largest_difference(PEOPLE, expected) < 1e-4
    assert sum(node.op_type == "Conv" for node in nodes(proto.graph)) == 7 + 1  # One resamples.
    assert_counted(proto, costs[0], params)
    small, session = exported(classifier_graph, model, int8=True)
    assert 0 < session.largest_difference(PEOPLE, expected) < 0.01
    # Halving each value would give 0.5. Each inner model keeps its own directions for WCCN.
    assert small.ByteSize() < (0.45 if wccn else 0.4) * proto.ByteSize()


def test_a_length_that_the_audio_cannot_have_is_an_error():
    model = SavedModel([train(params_of("logistic", {}, MEAN))[0]], thresholds={"audio": 0.5})
    session = exported(classifier_graph, model)[1].session
    with pytest.raises(Exception, match="out of data bounds"):
        session.run(None, {"audio": np.ones((1, 100), "f"), "lengths": np.array([101])})


def test_a_detector_decides_no_frame_of_a_clip_that_is_not_finite():
    member, _ = train(params_of("logistic", {}, {}, task="detection"))
    model = SavedModel([member], thresholds={"frame": 0.5}, event_rule=EventRule(0.5, 3, 1))
    clips = [sound(0.3), np.append(sound(0.3)[1:], np.float32("inf"))]
    good, bad = exported(detector_graph, model)[1](Person(clips, {}))[1]
    assert set(good) <= {0, 1} and set(bad) == {-1}


@pytest.mark.parametrize("score", [0, 0.4, 1 / 3, 1])
def test_a_tied_score_is_decided_alike_however_float32_rounds_it(score):
    rounded = np.float32([max(score * (1 + error), 1e-30) for error in (-3e-7, 3e-7)])
    assert (rounded >= np.float32(clear_of_ties(score))).all()
    assert (rounded < np.float32(clear_of_ties(score + max(1e-9 * score, 1e-300)))).all()
