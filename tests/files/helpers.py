"""Small models and files to test on, and reference implementations that share no code with the package."""

import numpy as np
import onnx
import onnxruntime
from onnx import TensorProto, helper, numpy_helper

node = helper.make_node


def weights(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).normal(size=shape).astype(np.float32)


def save_graph(path, nodes, tensors, input_shape, output_shape, *, opset=13, kind=TensorProto.FLOAT, input_kind=None):
    """A graph from `x` to `y`."""
    inputs = [helper.make_tensor_value_info("x", input_kind or kind, input_shape)]
    initializers = [numpy_helper.from_array(np.asarray(value), name) for name, value in tensors.items()]
    if opset < 9:
        inputs += [helper.make_tensor_value_info(t.name, t.data_type, t.dims) for t in initializers]
    graph = helper.make_graph(
        nodes, "g", inputs, [helper.make_tensor_value_info("y", kind, output_shape)], initializers
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", opset)], ir_version=3 if opset < 9 else 9)
    onnx.save(model, path)
    return path


def save_mlp(path, *, batch="n", tail=None, classes=3, last_bias=0.0, seed=0):
    """4 inputs, `hidden` and `head`, as MatMul and Add."""
    nodes = [
        node("MatMul", ["x", "w1"], ["a"], name="hidden"),
        node("Add", ["a", "b1"], ["b"]),
        node("Relu", ["b"], ["c"]),
        node("MatMul", ["c", "w2"], ["d"], name="head"),
        node("Add", ["d", "b2"], ["e" if tail else "y"]),
        *([node(tail, ["e"], ["y"])] if tail else []),
    ]
    tensors = {
        "w1": weights(4, 24, seed=seed),
        "b1": weights(24, seed=seed),
        "w2": weights(24, classes, seed=seed) / 4,
        "b2": np.full(classes, last_bias, np.float32),
    }
    return save_graph(path, nodes, tensors, [batch, 4], [batch, classes])


def run_onnx(path, inputs):
    """The flat outputs, for one input at a time."""
    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 3, 1
    session = onnxruntime.InferenceSession(str(path), options)
    (entry,) = session.get_inputs()
    return np.stack([session.run(None, {entry.name: row[None]})[0].ravel() for row in inputs])


def wins(outputs, labels):
    """Whether each label's output is strictly the largest."""
    own = outputs[np.arange(len(labels)), labels]
    return (outputs >= own[:, None]).sum(1) == 1


def save_data(model, path, count, *, wrong, seed=0, shape=(4,), smallest=False):
    """Random inputs, labelled with the model's prediction or, if `wrong`, its second choice."""
    inputs = np.random.default_rng(seed).normal(size=(count, *shape)).astype(np.float32)
    labels = np.argsort(run_onnx(model, inputs) * (1 if smallest else -1), axis=1, kind="stable")[:, int(wrong)]
    np.savez(path, inputs=inputs, labels=labels)
    return inputs, labels


def stored_tensors(path):
    """Every initializer and constant in a file, by name."""
    graph = onnx.load(path).graph
    constants = {n.output[0]: n.attribute[0].t for n in graph.node if n.op_type == "Constant"}
    return {name: numpy_helper.to_array(t) for name, t in ({t.name: t for t in graph.initializer} | constants).items()}


def changed_tensors(before, after):
    old, new = stored_tensors(before), stored_tensors(after)
    return {name for name in new if name not in old or not np.array_equal(old[name], new[name])}


NNET = """// A comment
2,2,2,3,
2,3,2,
0,
100.0,-10.0,
300.0,10.0,
200.0,0.0,7.5,
200.0,20.0,2.0,
1.0,2.0,
-1.5,0.5,
0.25,-2.0,
0.1,
0.2,
0.3,
1.0,-1.0,0.5,
-0.5,1.0,1.5,
0.0,
0.1,
"""


def run_nnet(text, raw):
    """Evaluate a .nnet file on inputs in its header's units."""
    rows = [np.array(line.strip(",").split(","), float) for line in text.splitlines() if not line.startswith("//")]
    sizes, values = rows[1].astype(int), (np.clip(raw, rows[3], rows[4]) - rows[5][:-1]) / rows[6][:-1]
    rows = rows[7:]
    for depth, size in enumerate(sizes[1:]):
        values = np.maximum(values, 0) if depth else values
        values, rows = values @ np.stack(rows[:size]).T + np.concatenate(rows[size : 2 * size]), rows[2 * size :]
    return values
