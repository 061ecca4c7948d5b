"""Networks as graphs, by torch's exporter."""

import io
import warnings
from typing import Any

import numpy as np
import onnx
import torch

from tbsearch.exporting.graph import END, OPSET, Value
from trainables.learners.interface import CONTEXT_FRAMES, PIECE_FRAMES


def clip_log_odds(learner: Any, frames: Value, longest: int = END) -> Value:
    """Return a network's one logit for a clip or, from a detector, one for each frame.

    It is traced on a clip like those that it was trained on, of at most `longest` frames.
    """
    scaler = learner.scaler
    if len(scaler.columns):
        frames = frames.take(scaler.columns, axis=1)
    scaled = (frames - scaler.centre) * scaler.gain
    inputs = {"frames": scaled.expand(0), "lengths": frames.size().expand(0)}
    length = min(learner.frames, longest)
    example = {"frames": torch.zeros(1, length, scaler.width), "lengths": torch.tensor([length])}
    model = traced(learner.network.eval(), example, varying={"frames": {1: "time"}})
    return frames.graph.inline(model, **inputs)[0].reshape(-1)


def frame_log_odds(learner: Any, frames: Value) -> Value:
    """Return a detector's logit for each frame, from pieces with context as `FrameLearner` does."""

    def piece(number: Value) -> list[Value]:
        start = number * PIECE_FRAMES
        context_before = start.op("Min", CONTEXT_FRAMES)
        first = start - context_before
        stop = start + PIECE_FRAMES + CONTEXT_FRAMES
        with_context = number.graph.here(frames).slice(first, stop)
        log_odds = clip_log_odds(learner, with_context, longest=CONTEXT_FRAMES)
        return [log_odds.slice(context_before, context_before + PIECE_FRAMES)]

    pieces = (frames.size() + PIECE_FRAMES - 1) // PIECE_FRAMES
    return frames.graph.loop(pieces, piece, empty=[np.empty(0)])[0]


def traced(
    module: torch.nn.Module, example: dict[str, torch.Tensor], varying: dict[str, dict[int, str]]
) -> onnx.ModelProto:
    """Trace a module on one `example`. `varying` names each input's axes that vary in length.

    torch's tracing exporter is used, because its newer one takes far longer.
    """
    file = io.BytesIO()
    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        torch.onnx.register_custom_op_symbolic("aten::sinc", _sinc, OPSET)
        torch.onnx.export(
            module,
            tuple(example.values()),
            file,  # type: ignore[arg-type]
            input_names=list(example),
            dynamic_axes=varying,
            opset_version=OPSET,
            dynamo=False,
        )
    return onnx.load_from_string(file.getvalue())


def _sinc(graph: Any, values: Any) -> Any:
    """Spell out the one operator of SincNet that the exporter lacks."""
    pi = graph.op("Constant", value_t=torch.tensor(np.pi))
    tiny = graph.op("Constant", value_t=torch.tensor(1e-20))
    angles = graph.op("Max", graph.op("Abs", graph.op("Mul", values, pi)), tiny)
    return graph.op("Div", graph.op("Sin", angles), angles)
