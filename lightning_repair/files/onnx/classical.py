"""Converts the operators of `ai.onnx.ml` that scikit-learn's linear models and networks are exported with."""

from collections.abc import Mapping
from itertools import pairwise

import torch
from onnx import NodeProto
from torch import Tensor, nn

from .graph import attributes_of
from .module import ConvertedNode, NodeCall
from .operators import Stateless
from .writing import Origin


class Scale(nn.Module):
    """The operator `Scaler`."""

    offset: Tensor
    scale: Tensor

    def __init__(self, offset: list[float], scale: list[float]) -> None:
        super().__init__()
        self.register_buffer("offset", torch.tensor(offset))
        self.register_buffer("scale", torch.tensor(scale))

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.offset) * self.scale


def _select_columns(x: Tensor, columns: list[int]) -> Tensor:
    return x[..., columns]


def _normalize(x: Tensor, norm: bytes) -> Tensor:
    size = x.amax(1, True) if norm == b"MAX" else x.norm(1 if norm == b"L1" else 2, 1, True)
    return x / torch.where(size == 0, 1, size)


class TwoClasses(nn.Module):
    """One score as those of two classes, or as their probabilities. The sigmoid comes last, where it is recognised."""

    def __init__(self, *, probabilities: bool) -> None:
        super().__init__()
        self.probabilities = probabilities

    def forward(self, score: Tensor, *_: Tensor) -> Tensor:
        scores = torch.cat([-score, score], 1)
        return scores.sigmoid() if self.probabilities else scores


def convert_classical(
    node: NodeProto, constants: Mapping[str, Tensor], earlier: Mapping[str, ConvertedNode]
) -> list[ConvertedNode]:
    """The steps for one node. `earlier` has those so far, by their first outputs."""
    attributes = attributes_of(node)
    module: nn.Module
    match node.op_type:
        case "LinearClassifier" | "LinearRegressor":
            return _linear_model(node)
        case "Scaler":
            module = Scale(attributes.get("offset", [0.0]), attributes.get("scale", [1.0]))
        case "ArrayFeatureExtractor" if node.input[1] in constants:
            module = Stateless(_select_columns, columns=constants[node.input[1]].flatten().tolist())
        case "Normalizer":
            norm, source = attributes.get("norm", b"MAX"), getattr(earlier.get(node.input[0]), "module", None)
            sums_to_one = isinstance(source, nn.Softmax) or (isinstance(source, TwoClasses) and source.probabilities)
            module = nn.Identity() if norm == b"L1" and sums_to_one else Stateless(_normalize, norm=norm)
        case _:
            raise NotImplementedError("it has no counterpart in PyTorch")
    return [ConvertedNode(node, module, NodeCall((node.input[0],), (node.output[0],)))]


def both_probabilities(
    node: NodeProto,
    constants: Mapping[str, Tensor],
    earlier: Mapping[str, ConvertedNode],
    samples: Mapping[str, Tensor],
) -> list[ConvertedNode]:
    """The step for `Concat(1 - p, p)` of a sigmoid's `p`, which is how a network of two classes ends. Else none."""
    if node.op_type != "Concat" or len(node.input) != 2 or not all(name in earlier for name in node.input):
        return []
    rest, sigmoid = (earlier[name].node for name in node.input)
    if (rest.op_type, sigmoid.op_type) != ("Sub", "Sigmoid") or rest.input[1] != node.input[1]:
        return []
    one = constants.get(rest.input[0])
    is_columns = samples[node.input[1]].shape[1:] == (1,) and attributes_of(node)["axis"] in (1, -1)
    if one is None or not (one == 1).all() or not is_columns:
        return []
    # The 1 stays an input, and so in the state dict, which the fingerprints of stored patches cover.
    call = NodeCall((sigmoid.input[0], rest.input[0]), (node.output[0],))
    return [ConvertedNode(node, TwoClasses(probabilities=True), call)]


def _linear_model(node: NodeProto) -> list[ConvertedNode]:
    """A linear model as a layer. A binary one is stored as the rows `-w` and `w`, which are repaired as one."""
    attributes = attributes_of(node)
    bias = torch.tensor(attributes.get("intercepts", []))
    labels = attributes.get("classlabels_ints") or attributes.get("classlabels_strings") or ()
    outputs = len(bias) or len(labels) or attributes.get("targets", 1)
    weight = torch.tensor(attributes["coefficients"]).reshape(outputs, -1)
    transform = attributes.get("post_transform", b"NONE").decode()
    is_pair = len(labels) == len(weight) == 2 and all(torch.equal(-rows[:1], rows[1:]) for rows in (weight, bias))

    layer = nn.Linear(weight.shape[1], 1 if is_pair else len(weight), bias=False, device="meta")
    origins = {}
    for name, attribute, rows in (("weight", "coefficients", weight), ("bias", "intercepts", bias)):
        if len(rows):
            setattr(layer, name, nn.Parameter(rows[int(is_pair) :].clone()))
            origins[name] = Origin(node.output[0], attribute, mirrored=is_pair)
    modules: list[nn.Module] = [layer]
    if is_pair:
        modules.append(TwoClasses(probabilities=transform == "LOGISTIC"))
    if transform == "SOFTMAX":
        modules.append(nn.Softmax(1))
    elif transform == "LOGISTIC" and not is_pair:
        modules.append(nn.Sigmoid())
    elif transform not in ("NONE", "LOGISTIC"):
        raise NotImplementedError(f"it ends in {transform}")
    names = [node.input[0], *(f"{node.output[-1]} {number}" for number in range(1, len(modules))), node.output[-1]]
    steps = zip(modules, pairwise(names), (origins, {}, {}), strict=False)
    return [ConvertedNode(node, module, NodeCall((x,), (y,)), own) for module, (x, y), own in steps]
