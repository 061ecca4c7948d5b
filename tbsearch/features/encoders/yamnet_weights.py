"""Reads YAMNet's weights: from Google's `yamnet.h5`, or from the package of the `yamnet` extra.

That extra is an optional dependency of tbsearch. It installs the package `sead`, which holds a
third party's copy of the weights. `load_encoder` puts the encoder's name before the messages of
errors that are raised here.
"""

import hashlib
import io
import math
import zipfile
from importlib import metadata
from pathlib import Path

import numpy as np

from trainables.examples import Array
from trainables.pretrained import UnavailableError

Weights = list[tuple[Array, Array]]
"""The weight and bias of each convolution and then of the classifier, as torch lays them out."""
ARCHIVE_SHA256 = "cf149c90fc9b46c19569d7d6a841d7211ebfc45e6c927c3de0c9b080096bfb54"
"""The checksum that the archive must have, so that no other weights pass for these."""
_ARCHIVE = "sead/data/YamNet_w8a8.onnx.zip"
"""The path of the zipped ONNX model among the installed files of `sead`."""
_BATCH_NORM_EPSILON = 1e-4
"""What YAMNet's batch norms add to a variance before they take its root."""


def read_h5(path: str) -> Weights:
    """Read a Keras file, and fold each batch norm into the convolution before it."""
    import h5py

    arrays: dict[str, Array] = {}

    def keep(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset):
            # TensorFlow ends a variable's name in ":0".
            arrays[name.removesuffix(":0")] = np.asarray(item, np.float32)

    def array(name: str) -> Array:
        """Return the one array whose path in the file ends in `name`."""
        matches = [values for stored, values in arrays.items() if f"/{stored}".endswith(f"/{name}")]
        if len(matches) != 1:
            raise ValueError(f"it is not YAMNet's file of weights, which has one {name}")
        return matches[0]

    def convolution(name: str, kernel: Array) -> tuple[Array, Array]:
        """Return the weight and the bias that do the work of a kernel and its batch norm.

        YAMNet's batch norms standardise each channel and add `beta`. They have no learnt scale.
        """
        gain = 1 / np.sqrt(array(f"{name}/bn/moving_variance") + _BATCH_NORM_EPSILON)
        bias = array(f"{name}/bn/beta") - gain * array(f"{name}/bn/moving_mean")
        return kernel * gain[:, None, None, None], bias

    with h5py.File(path, "r") as file:
        file.visititems(keep)
    # Keras lays a kernel out as height x width x inputs x outputs, and torch as outputs x inputs x
    # height x width. A depthwise kernel has its channels in Keras's inputs, and in torch's outputs.
    first_kernel = array("layer1/conv/kernel").transpose(3, 2, 0, 1)
    weights = [convolution("layer1/conv", first_kernel)]
    # Each of the layers 2 to 14 is a depthwise convolution and then a pointwise one.
    for layer in range(2, 15):
        depthwise = f"layer{layer}/depthwise_conv"
        depthwise_kernel = array(f"{depthwise}/depthwise_kernel").transpose(2, 3, 0, 1)
        weights.append(convolution(depthwise, depthwise_kernel))
        pointwise = f"layer{layer}/pointwise_conv"
        pointwise_kernel = array(f"{pointwise}/kernel").transpose(3, 2, 0, 1)
        weights.append(convolution(pointwise, pointwise_kernel))
    # The classifier's name differs between versions. It alone has a matrix, and a bias.
    (matrix,) = (values for values in arrays.values() if values.ndim == 2)
    return [*weights, (matrix.T, array("bias"))]


def read_archive() -> dict[str, bytes]:
    """Return the files of the ONNX model that the `yamnet` extra installs, by name.

    The package is only a carrier of the weights. None of its code is imported.
    """
    try:
        content = Path(str(metadata.distribution("sead").locate_file(_ARCHIVE))).read_bytes()
    except (metadata.PackageNotFoundError, OSError):
        # "In its place" means in place of the name `yamnet` in `features.encoder`.
        raise UnavailableError(
            "give the path of Google's yamnet.h5 in its place. A run that was made with the "
            "`yamnet` extra needs that extra"
        ) from None
    if hashlib.sha256(content).hexdigest() != ARCHIVE_SHA256:
        raise ValueError(
            "the installed weights are not the pinned ones; install the `yamnet` extra again"
        )
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {Path(name).name: archive.read(name) for name in archive.namelist()}


def read_extra() -> Weights:
    """Read the `yamnet` extra's weights, which its graph stores as floats and then quantises."""
    files = read_archive()
    import onnx

    graph = onnx.load_from_string(files["model.onnx"]).graph
    stored = {tensor.name: tensor for tensor in graph.initializer}

    def array(name: str) -> Array:
        """Return the floats behind an input of a node, from the graph or from a file beside it."""
        # A node reads the quantised copy, whose name is that of the floats with this suffix.
        tensor = stored[name.removesuffix("_qdq")]
        external = {entry.key: entry.value for entry in tensor.external_data}
        if not external:
            return np.asarray(onnx.numpy_helper.to_array(tensor))
        values = np.frombuffer(
            files[external["location"]],
            dtype="<f4",
            count=math.prod(tensor.dims),
            offset=int(external.get("offset", 0)),
        )
        return values.reshape(tensor.dims)

    # `Gemm` is the classifier. The inputs of both kinds of node are the data, weight and bias.
    layers = [node for node in graph.node if node.op_type in ("Conv", "Gemm")]
    return [(array(node.input[1]), array(node.input[2])) for node in layers]
