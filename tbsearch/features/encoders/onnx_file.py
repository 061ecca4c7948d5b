"""An encoder in a user's ONNX file."""

import hashlib
from threading import Lock
from typing import Any

from tbsearch.features.encoders.interface import AudioEncoder, padded
from trainables.examples import Array

_OPENING = Lock()
"""Threads share an encoder, and this keeps two of them from each opening its session."""


class OnnxEncoder(AudioEncoder):
    """Runs a graph that takes samples, as time or 1 x time. Each of its outputs is a layer, from 0.

    An output's last axis is its width. The file's metadata may give a `sample_rate`.
    """

    def __init__(self, path: str) -> None:
        import onnx

        model = onnx.load(path)  # It gathers any weights that are stored beside the file.
        self.content = model.SerializeToString()
        self.device = "cpu"
        self.digest = hashlib.sha256(self.content).hexdigest()
        self._session: Any = None
        inputs = self.session.get_inputs()
        shape = inputs[0].shape if inputs else []
        if len(inputs) != 1 or inputs[0].type != "tensor(float)" or len(shape) not in (1, 2):
            described = ", ".join(f"{arg.name} {arg.type} {arg.shape}" for arg in inputs)
            # `load_encoder` puts the encoder's name before this message.
            raise ValueError(f"it must take one float input of samples, but it takes {described}")
        self.batched = len(shape) == 2
        # An axis of any length has a name, or None, in place of a number.
        self.window = shape[-1] if isinstance(shape[-1], int) else None
        metadata = {entry.key: entry.value for entry in model.metadata_props}
        rate = metadata.get("sample_rate")
        self.sample_rate = int(rate) if rate else None

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the session, which cannot be pickled. It is opened again on first use."""
        return vars(self) | {"_session": None}

    @property
    def session(self) -> Any:
        """The ONNX Runtime session for `device`.

        It falls back on the CPU if CUDA is not available.
        """
        import onnxruntime

        with _OPENING:
            if self._session is None:
                options = onnxruntime.SessionOptions()
                options.intra_op_num_threads = 1  # Clips are spread over the cores instead.
                wanted = ["CPUExecutionProvider"]
                if self.device == "cuda":
                    wanted.insert(0, "CUDAExecutionProvider")
                available = onnxruntime.get_available_providers()
                providers = [provider for provider in wanted if provider in available]
                self._session = onnxruntime.InferenceSession(self.content, options, providers)
        return self._session

    def to(self, device: str) -> None:
        if device != self.device:
            self.device = device
            self._session = None

    def forward(self, samples: Array) -> list[Array]:
        samples = padded(samples, self.window or 0)
        if self.batched:
            samples = samples[None]
        input_name = self.session.get_inputs()[0].name
        layers = self.session.run(None, {input_name: samples})
        return [layer.reshape(-1, layer.shape[-1]) for layer in layers]
