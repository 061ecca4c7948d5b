"""What classifiers and detectors share: the audio inputs, and a member's inner models.

A *member* is one trial in a winner's ensemble. It has a fitted model for each inner fold.
"""

from collections.abc import Callable, Sequence

from tbsearch.exporting.estimators import estimator_log_odds
from tbsearch.exporting.graph import FLOAT, INT64, Graph, Value
from tbsearch.results.saved_model import Member, SavedModel
from trainables.catalogue import is_network
from trainables.learners.factory import load_learner


def input_rate(models: Sequence[SavedModel]) -> int:
    """Return the sample rate that the graph takes: the highest that a member reads."""
    return max(model.sample_rate for model in models)


def audio_inputs(graph: Graph) -> tuple[Value, Value, Callable[[Value], Value]]:
    """Add the inputs `audio` and `lengths`. Return them, and a function that gives one clip.

    Each row of `audio` is a clip followed by zeros, and `lengths` has each clip's number of
    samples. The function takes a row's number, which may belong to the body of a loop, and returns
    the clip without its zeros.
    """
    audio = graph.input(FLOAT, ["clips", "samples"], "audio")
    lengths = graph.input(INT64, ["clips"], "lengths")

    def clip_at(number: Value) -> Value:
        body = number.graph
        places = body.range(body.here(lengths).take(number))
        # The samples are gathered and not sliced, so that a length beyond the row is an error.
        # `Abs` changes no value. Without it, onnxruntime would optimise the gathering of a range
        # into a slice, which just ends early.
        return body.here(audio).take(number).take(places.op("Abs"))

    return audio, lengths, clip_at


def member_log_odds(member: Member, frames: Value, by_frame: bool = False) -> Value:
    """Return a row of log-odds for each of a member's inner models.

    An estimator gives one for each row of `frames`. A network gives one for the whole clip or, if
    `by_frame`, one for each frame.
    """
    spec = member.candidate.model
    learners = [load_learner(spec, state) for state in member.states]
    if is_network(spec.name):
        # This import loads torch, which estimators do not need.
        from tbsearch.exporting.networks import clip_log_odds, frame_log_odds

        if by_frame:
            rows = [frame_log_odds(learner, frames) for learner in learners]
        else:
            rows = [clip_log_odds(learner, frames) for learner in learners]
    else:
        rows = estimator_log_odds(spec.name, learners, frames)
    return frames.graph.join([row.expand(0) for row in rows])
