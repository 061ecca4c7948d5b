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

    `learner` holds the trained network and its scaler. The network is traced on zeros, with as many
    frames as its first training clip (`learner.frames`) but at most `longest`. That is only the
    example's length: the graph takes any number of frames.
    """
    scaler = learner.scaler
    if len(scaler.columns):  # The model reads only these columns. If none are listed, it reads all.
        frames = frames.take(scaler.columns, axis=1)
    scaled = (frames - scaler.centre) * scaler.gain
    # A network takes a batch, which here has one clip.
    inputs = {"frames": scaled.expand(0), "lengths": frames.size().expand(0)}
    length = min(learner.frames, longest)
    example = {"frames": torch.zeros(1, length, scaler.width), "lengths": torch.tensor([length])}
    model = traced(learner.network.eval(), example, varying={"frames": {1: "time"}})
    return frames.graph.inline(model, **inputs)[0].reshape(-1)


def frame_log_odds(learner: Any, frames: Value) -> Value:
    """Return a detector's logit for each frame.

    As in `FrameLearner`, the frames are scored in pieces. The network also sees `CONTEXT_FRAMES` on
    either side of a piece, where there are any, and their logits are dropped.
    """

    def piece(number: Value) -> list[Value]:
        start = number * PIECE_FRAMES
        context_before = start.op("Min", CONTEXT_FRAMES)
        first = start - context_before
        stop = start + PIECE_FRAMES + CONTEXT_FRAMES
        with_context = number.graph.here(frames).slice(first, stop)
        log_odds = clip_log_odds(learner, with_context, longest=CONTEXT_FRAMES)
        return [log_odds.slice(context_before, context_before + PIECE_FRAMES)]

    pieces = (frames.size() + PIECE_FRAMES - 1) // PIECE_FRAMES  # The division is rounded up.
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
            dynamo=False,  # This chooses the tracing exporter.
        )
    return onnx.load_from_string(file.getvalue())


def _sinc(graph: Any, values: Any) -> Any:
    """Build sinc(x) = sin(pi x) / (pi x), the one operator of SincNet that the exporter lacks.

    `graph` is torch's, and not a `Graph`. The function is even, so the angle can be made positive
    and kept above 0, which gives 1 at x = 0.
    """
    pi = graph.op("Constant", value_t=torch.tensor(np.pi))
    tiny = graph.op("Constant", value_t=torch.tensor(1e-20))
    angles = graph.op("Max", graph.op("Abs", graph.op("Mul", values, pi)), tiny)
    return graph.op("Div", graph.op("Sin", angles), angles)
