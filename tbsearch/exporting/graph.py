"""Builds ONNX graphs from expressions, such as `(frames - centre) @ weights`.

An expression that was built before is reused, and equal constants are stored once. An ensemble's
members therefore share their spectra and their encoder without knowing of each other.

An operator's node is added to the graph of the `Value` whose method is called: for `a + b`, that is
the graph of `a`. In the body of a loop, `Graph.here` makes an outer tensor build in the body.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from tbsearch.exporting.quantisation import quantise, worth_quantising
from trainables.examples import Array

OPSET = 18
"""The version of ONNX's standard operators that the file uses."""
_IR_VERSION = 8
"""The version of ONNX's file format that goes with `OPSET`. Old runtimes refuse a newer one."""
FLOAT = TensorProto.FLOAT
INT64 = TensorProto.INT64
END = 2**31 - 1
"""The end of a slice that runs to the last element."""


def _operator(kind: str, reflected: bool = False) -> Callable[["Value", Any], "Value"]:
    """Return a method that applies a binary ONNX operator. `reflected` swaps its operands."""

    def apply(value: "Value", other: Any) -> "Value":
        if reflected:
            return value.graph.op(kind, other, value)
        return value.graph.op(kind, value, other)

    return apply


@dataclass(frozen=True)
class Value:
    """A tensor of a graph. Python's floats stand for float32, and its whole numbers for int64."""

    graph: "Graph"
    name: str

    __array_ufunc__ = None  # This makes NumPy leave `array * value` to this class.
    __add__ = _operator("Add")
    __radd__ = _operator("Add", reflected=True)
    __sub__ = _operator("Sub")
    __rsub__ = _operator("Sub", reflected=True)
    __mul__ = _operator("Mul")
    __rmul__ = _operator("Mul", reflected=True)
    __truediv__ = _operator("Div")
    __rtruediv__ = _operator("Div", reflected=True)
    __floordiv__ = _operator("Div")  # It is for whole numbers, which `Div` rounds towards 0.
    __mod__ = _operator("Mod")
    __matmul__ = _operator("MatMul")
    __lt__ = _operator("Less")
    __le__ = _operator("LessOrEqual")
    __gt__ = _operator("Greater")
    __ge__ = _operator("GreaterOrEqual")
    __and__ = _operator("And")
    __or__ = _operator("Or")

    def op(self, kind: str, *others: Any, **attributes: Any) -> "Value":
        """Apply an ONNX operator, with this tensor as its first input."""
        return self.graph.op(kind, self, *others, **attributes)

    def size(self, axis: int = 0) -> "Value":
        """Return the length of an axis, which is known only when the graph runs."""
        return self.op("Shape").take(axis)

    def take(self, indices: Any, axis: int = 0) -> "Value":
        """Index along an axis, as `np.take` does. An index that is out of range is an error."""
        return self.op("Gather", indices, axis=axis)

    def slice(self, start: Any, stop: Any = END, axis: int = 0) -> "Value":
        return self.op("Slice", self.graph.vector(start), self.graph.vector(stop), [axis])

    def pad(self, before: Any, after: Any, axis: int = 0) -> "Value":
        """Add zeros at both ends of an axis."""
        # The None leaves out the value to pad with, whose default is 0.
        return self.op("Pad", self.graph.vector(before, after), None, [axis])

    def reshape(self, *shape: Any) -> "Value":
        return self.op("Reshape", self.graph.vector(*shape))

    def expand(self, *axes: int) -> "Value":
        """Insert axes of length 1."""
        return self.op("Unsqueeze", list(axes))

    def transpose(self, *axes: int) -> "Value":
        """Put the axes in this order. Without `axes`, swap the two axes of a matrix."""
        return self.op("Transpose", perm=list(axes or (1, 0)))

    def reduce(self, how: str, axis: int = 0, keep: bool = False) -> "Value":
        """Return the `Sum`, `Mean`, `Max` or `Min` along an axis. `keep` keeps it, at length 1."""
        return self.op(f"Reduce{how}", [axis], keepdims=int(keep))

    def sorted(self, axis: int = 0) -> "Value":
        """Return the values in ascending order along an axis."""
        # ONNX has no sort, so `TopK` is asked for the smallest values, as many as there are.
        count = self.size(axis).expand(0)
        values, _ = self.graph.ops("TopK", 2, self, count, axis=axis, largest=0)
        return values

    def to(self, kind: int) -> "Value":
        """Convert to another element type, such as `FLOAT` or `INT64`."""
        return self.op("Cast", to=kind)


@dataclass
class _Shared:
    """What a graph has in common with the bodies of its loops."""

    int8: bool
    """Whether large weights are stored in 8 bits."""
    names: "count[int]" = field(default_factory=count)
    """The counter from which tensors are named, so that no name occurs in two of the graphs."""
    constants: dict[bytes, tuple[str, Array, set["Graph"]]] = field(default_factory=dict)
    """Each constant's name, its values and the graphs that use it, by a digest of the values."""


class Graph:
    """A graph that is being built. `int8` quantises large weights.

    The body of a loop is a graph too, whose `parent` is the graph that holds the loop.
    """

    def __init__(self, int8: bool = False, parent: "Graph | None" = None) -> None:
        self.shared: _Shared = parent.shared if parent else _Shared(int8)
        self.inputs: list[onnx.ValueInfoProto] = []
        self.outputs: list[onnx.ValueInfoProto] = []
        self._nodes: list[tuple[onnx.NodeProto, Graph | None]] = []
        """Each node, with the graph of its body if it is a loop."""
        self._built: dict[str, list[Value]] = {}
        """The outputs of each operator that was applied, by its kind, inputs and attributes."""

    def input(self, kind: int, shape: Sequence[Any] | None, name: str | None = None) -> Value:
        """Add an input of the element type `kind`. In `shape`, a text or None is any length."""
        name = name or self._name()
        self.inputs.append(helper.make_tensor_value_info(name, kind, shape))
        return Value(self, name)

    def output(
        self, value: Value, kind: int, shape: Sequence[Any] | None = None, name: str | None = None
    ) -> None:
        """Make a tensor an output. It has a name already, so `Identity` copies it to this one."""
        name = name or self._name()
        self.outputs.append(helper.make_tensor_value_info(name, kind, shape))
        node = helper.make_node("Identity", [value.name], [name])
        self._nodes.append((node, None))

    def constant(self, values: Any) -> Value:
        """Return a tensor that is stored as it is, though never with more than single precision."""
        array = np.asarray(values)
        if array.dtype == np.float64:
            array = array.astype(np.float32)
        key = hashlib.sha256(f"{array.dtype}{array.shape}".encode() + array.tobytes()).digest()
        name, _, users = self.shared.constants.setdefault(key, (self._name(), array, set()))
        users.add(self)
        return Value(self, name)

    def weights(self, values: Array, exact: bool = False) -> Value:
        """Return learnt values as float32, from the smallest form that the precision allows.

        That is int8 if it was asked for, or else float16 if that loses nothing. Values that must
        stay `exact` are never rounded to int8.
        """
        if self.shared.int8 and not exact and worth_quantising(values):
            quantised, scales = quantise(values)
            return self.constant(quantised).to(FLOAT) * scales
        # A value that is too large for float16 becomes infinite, and fails the comparison below.
        with np.errstate(over="ignore"):
            half = values.astype(np.float16)
        if (half == values).all():
            return self.constant(half).to(FLOAT)
        return self.constant(values)

    def op(self, kind: str, *inputs: Any, **attributes: Any) -> Value:
        """Apply the ONNX operator `kind`. An input that is not a `Value` becomes a constant."""
        return self.ops(kind, 1, *inputs, **attributes)[0]

    def ops(self, kind: str, outputs: int, *inputs: Any, **attributes: Any) -> list[Value]:
        """Apply an operator with this many `outputs`. None stands for an omitted optional input."""
        input_names = ["" if operand is None else self._value(operand).name for operand in inputs]
        key = repr((kind, input_names, attributes))
        if key not in self._built:
            output_names = [self._name() for _ in range(outputs)]
            node = helper.make_node(kind, input_names, output_names, **attributes)
            self._nodes.append((node, None))
            self._built[key] = [Value(self, name) for name in output_names]
        return self._built[key]

    def vector(self, *items: Any) -> Value:
        """Return whole numbers, each of them fixed or computed, as one tensor."""
        if not any(isinstance(item, Value) for item in items):
            return self.constant(np.array(items, np.int64))
        return self.join([self._value(item).expand(0) for item in items])

    def join(self, parts: Sequence[Value], axis: int = 0) -> Value:
        return parts[0] if len(parts) == 1 else self.op("Concat", *parts, axis=axis)

    def range(self, stop: Any, start: Any = 0) -> Value:
        return self.op("Range", start, stop, 1)

    def here(self, value: Value) -> Value:
        """Return an enclosing graph's tensor, such that expressions on it build in this graph."""
        return Value(self, value.name)

    def loop(
        self, times: Value, body: Callable[[Value], Sequence[Value]], empty: Sequence[Array]
    ) -> list[Value]:
        """Call `body` on each number below `times`, and join each of its results along axis 0.

        `body` is called once here, to build the loop's graph, which is its argument's `graph`.
        `empty` gives the shape of each result, with no rows. It is also the result of no turns.
        """
        # ONNX fixes the order of a body's inputs: the turn's number, the condition, and the values
        # that are carried from turn to turn. Its outputs are the condition and those values.
        inner = Graph(parent=self)
        number = inner.input(INT64, [])
        # ONNX's `Loop` passes on a condition for going on. Here it starts true and never changes.
        condition = inner.input(TensorProto.BOOL, [])
        shapes = [[None, *array.shape[1:]] for array in empty]
        accumulated = [inner.input(FLOAT, shape) for shape in shapes]
        inner.output(condition, TensorProto.BOOL, [])
        for earlier_rows, new_rows, shape in zip(accumulated, body(number), shapes, strict=True):
            inner.output(inner.join([earlier_rows, new_rows]), FLOAT, shape)

        input_names = [times.name, self.constant(True).name]
        input_names += [self.constant(array).name for array in empty]
        output_names = [self._name() for _ in empty]
        node = helper.make_node("Loop", input_names, output_names)
        self._nodes.append((node, inner))
        return [Value(self, name) for name in output_names]

    def inline(
        self, model: onnx.ModelProto, exact: Sequence[str] = (), /, **inputs: Value
    ) -> list[Value]:
        """Add another model's nodes to this graph, and return its outputs.

        `inputs` are the tensors to feed it, by the names of its inputs. `exact` names the weights
        that are never rounded to int8.
        """
        source = model.graph
        values = dict(inputs)  # This graph's tensor for each name in the other model.
        for tensor in source.initializer:
            array = numpy_helper.to_array(tensor)
            if tensor.data_type == FLOAT:
                values[tensor.name] = self.weights(array, exact=tensor.name in exact)
            else:
                values[tensor.name] = self.constant(array)
        for node in source.node:
            attributes = {
                attribute.name: helper.get_attribute_value(attribute)
                for attribute in node.attribute
            }
            # A nested graph would refer to tensors by their old names, which are not kept.
            if any(isinstance(value, onnx.GraphProto) for value in attributes.values()):
                raise ValueError(f"its graph has a branch or a loop ({node.op_type})")
            if node.op_type == "Constant":
                results = [self.constant(numpy_helper.to_array(attributes["value"]))]
            else:
                operands = [values[name] if name else None for name in node.input]
                results = self.ops(node.op_type, len(node.output), *operands, **attributes)
            values.update(zip(node.output, results, strict=True))
        return [values[output.name] for output in source.output]

    def model(self, metadata: dict[str, str]) -> onnx.ModelProto:
        """Return the finished graph as an ONNX model, which carries this `metadata`."""
        model = helper.make_model(
            self._proto(self),
            opset_imports=[helper.make_opsetid("", OPSET)],
            ir_version=_IR_VERSION,
            producer_name="tbsearch",
        )
        helper.set_model_props(model, metadata)
        return model

    def _proto(self, root: "Graph") -> onnx.GraphProto:
        """Return this graph in ONNX's form. `root` is the outermost graph."""
        constants = []
        for name, array, users in self.shared.constants.values():
            # A constant that only one graph uses is stored in that graph, because a runtime tunes
            # a convolution best if its weights are in the same graph. The root holds the others.
            holder = next(iter(users)) if len(users) == 1 else root
            if holder is self:
                constants.append(numpy_helper.from_array(array, name))
        nodes = []
        for node, body in self._nodes:
            if body is None:
                nodes.append(node)
            else:
                loop = helper.make_node("Loop", node.input, node.output, body=body._proto(root))
                nodes.append(loop)
        return helper.make_graph(nodes, "tbsearch", self.inputs, self.outputs, constants)

    def _value(self, operand: Any) -> Value:
        return operand if isinstance(operand, Value) else self.constant(operand)

    def _name(self) -> str:
        """Return a new name for a tensor: a count in hexadecimal, which keeps the file small."""
        return f"_{next(self.shared.names):x}"
