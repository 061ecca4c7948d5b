"""A run's detectors as one graph: from recordings to the score of each frame."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from statistics import fmean

import numpy as np

from tbsearch.apply.limits import NO_DECISION
from tbsearch.apply.segmenters import common_rule
from tbsearch.exporting import frontends
from tbsearch.exporting.graph import FLOAT, INT64, Graph, Value
from tbsearch.exporting.log_odds import clear_of_ties, probability
from tbsearch.exporting.members import audio_inputs, input_rate, member_log_odds
from tbsearch.exporting.unfamiliar import is_corrupt
from tbsearch.results.saved_model import SavedModel


def detector_graph(graph: Graph, models: Sequence[SavedModel]) -> dict[str, str]:
    """Build the frame scores that `segment` computes, and return the file's metadata."""
    configs = [model.candidate.features for model in models]
    # The winners' scores are averaged frame by frame, so they must all have the same frames. The
    # FFT size matters only by being odd or even: a clip is padded by `fft_size // 2` at each end,
    # which for an odd size is one sample less than a whole frame in all.
    framings = {(config.sample_rate, config.hop, config.fft_size % 2) for config in configs}
    if len(framings) > 1:
        raise ValueError("the folds' winners differ in their frames; give fold=N")
    audio, lengths, clip_at = audio_inputs(graph)
    # This is the number of frames in a clip that fills its row of `audio`.
    most_frames = (audio.size(axis=1) - configs[0].fft_size % 2) // configs[0].hop + 1

    def score_clip(number: Value) -> list[Value]:
        """Return the frames' scores of the clip in this row, with zeros up to `most_frames`."""
        body = number.graph
        samples = clip_at(number)
        # The start is always 0. It is looked up in a range so that an empty clip is an error.
        start = body.range(samples.size()).take(0)
        samples = samples.slice(start)
        features = frontends.compute(samples, input_rate(models), configs)
        # A detector has just one member, which gives inner models x frames.
        odds = [
            member_log_odds(model.members[0], features[model.candidate.features], by_frame=True)
            for model in models
        ]
        scores = probability(body.join(odds)).reduce("Mean")
        # `is_corrupt` gives 0.0 or 1.0. A clip with a sample that is not finite has no scores.
        scores = (is_corrupt(samples) > 0.5).op("Where", np.nan, scores)
        return [scores.pad(0, body.here(most_frames) - scores.size())]

    (end_to_end,) = graph.loop(lengths.size(), score_clip, empty=[np.empty(0)])
    score = end_to_end.reshape(-1, most_frames)
    threshold = clear_of_ties(fmean(model.thresholds["frame"] for model in models))
    graph.output(score, FLOAT, ["clips", "frames"], "score")
    decision = score.op("IsNaN").op("Where", NO_DECISION, (score >= threshold).to(INT64))
    graph.output(decision, INT64, ["clips", "frames"], "decision")
    return {
        "threshold": str(threshold),
        "frame_seconds": str(configs[0].step),
        "event_rule": json.dumps(asdict(common_rule(models))),
    }
