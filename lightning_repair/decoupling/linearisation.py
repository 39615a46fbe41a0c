"""A network's outputs as the affine function `N(x) + J(x)Δ` of a change to one layer, with `J` never built."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils.checkpoint import CheckpointError

from ..errors import RepairError
from ..rows import Block, Dense, Rows
from ..samples import Samples
from ..spec.batches import Batch, map_tensors, spans, take, tensors
from .graph import Graph, compact, pull_back
from .jvp import KeepGradients, jvp, recording
from .layers import Layer, Matrix

_DENSE_NUMBERS = 1 << 26
_GROUP = 8


@dataclass
class Allowance:
    """Bytes left for recorded passes. Chunks beyond it are run again whenever they are needed."""

    bytes: int = 3 << 29


class Linearisation:
    def __init__(self, samples: Samples, layer: Layer, allowance: Allowance, tick: Callable[[], None]) -> None:
        self._samples, self._layer, self._tick = samples, layer, tick
        self._graphs: list[Graph | None] = []
        self.reached: set[str] = set()
        """The parameters that a gradient gets back to."""
        outputs = []
        for _, batch in samples.chunks():
            tick()
            graph = Graph(samples, batch, layer)
            outputs.append(graph.output.detach())
            self.reached |= graph.reached
            self.row_bytes = graph.row_bytes
            fits = graph.bytes <= allowance.bytes
            allowance.bytes -= graph.bytes * fits
            self._graphs.append(graph if fits else None)
        self.outputs = torch.cat(outputs)
        """`N(x)`, as `(samples, outputs)`."""

    def product(self, deltas: Mapping[str, Tensor]) -> Tensor:
        """`J(x)Δ` for every sample."""
        products = []
        for place, (_, batch) in enumerate(self._samples.chunks()):
            self._tick()
            if (graph := self._graphs[place]) is not None:
                try:
                    products.append(graph.product(deltas))
                    continue
                except torch.OutOfMemoryError:
                    raise
                except RuntimeError:  # an operator with no second derivative
                    self._graphs[place] = None
            products.append(self._forward_product(batch, deltas))
        return torch.cat(products)

    def _forward_product(self, batch: Batch, deltas: Mapping[str, Tensor]) -> Tensor:
        with _explained(self._layer):
            return jvp(lambda moved: self._samples.run(moved, batch), self._samples.parameters, deltas)[1]

    def rows(self, index: Tensor, normals: Tensor) -> Rows:
        """The rows `normals[r] · J(sample index[r])`, for a sorted `index`."""
        bands = []
        for (span, batch), graph in zip(self._samples.chunks(), self._graphs, strict=True):
            here = (index >= span.start) & (index < span.stop)
            if not here.any():
                continue
            self._tick()
            local = index[here] - span.start
            if graph is None:
                wanted, local = local.unique(return_inverse=True)
                batch = take(batch, wanted.repeat(2) if len(wanted) == 1 else wanted)
                graph = Graph(self._samples, batch, self._layer)
            bands.append(chunk_rows(self._samples, self._layer, graph, batch, local, normals[here]))
        return Rows(self._layer.shapes, bands)


def chunk_rows(
    samples: Samples, layer: Layer, graph: Graph, batch: Batch, index: Tensor, normals: Tensor
) -> list[Block]:
    """One block of rows for each matrix: from its factors where it has them, else by the general path."""
    with _explained(layer), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="There is a performance drop")
        factors = graph.factors(index, normals)
        general = [matrix for matrix, found in zip(layer.matrices, factors, strict=True) if found is None]
        dense = iter(_dense_rows(samples, general, batch, index, normals.to(graph.output)) if general else ())
    return [next(dense) if found is None else compact(found) for found in factors]


@contextmanager
def _explained(layer: Layer) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if not isinstance(error, NotImplementedError | CheckpointError) and "use_reentrant" not in str(error):
            raise
        raise RepairError(
            f"The model cannot be differentiated in layer '{layer.name}': {str(error).splitlines()[0].rstrip('.')}. "
            "Choose a layer after that operator."
        ) from error


def _dense_rows(
    samples: Samples, general: Sequence[Matrix], batch: Batch, index: Tensor, normals: Tensor
) -> list[Dense]:
    """Per-sample gradients in any kind of parameter."""
    moving = {name: samples.parameters[name] for matrix in general for name in matrix.names}
    chosen = take(batch, index)

    def value(parameters: dict[str, Tensor], leaves: list[Tensor], normal: Tensor) -> Tensor:
        supply = iter(leaves)
        one = map_tensors(lambda _: next(supply)[None], chosen)
        with KeepGradients():
            return samples.run({**samples.parameters, **parameters}, one)[0] @ normal

    at_once = max(1, min(samples.chunk, _DENSE_NUMBERS // sum(p.numel() for p in moving.values())))
    try:
        gradient = torch.vmap(torch.func.grad(value), in_dims=(None, 0, 0), chunk_size=at_once)
        gradients = gradient(moving, tensors(chosen), normals)
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, IndexError, ValueError):  # recurrent kernels and data-dependent control flow defeat vmap
        groups = [_group_gradients(samples, moving, take(chosen, s), normals[s]) for s in spans(len(index), _GROUP)]
        gradients = {name: torch.cat([group[name] for group in groups]) for name in moving}
    return [Dense(matrix.join(gradients).detach()) for matrix in general]


def _group_gradients(samples: Samples, moving: dict[str, Tensor], batch: Batch, normals: Tensor) -> dict[str, Tensor]:
    """One ordinary forward pass over a few samples, and a batch of backward passes that each look at one of them."""
    leaves = {name: parameter.detach().requires_grad_() for name, parameter in moving.items()}
    with recording():
        values = (samples.run({**samples.parameters, **leaves}, batch) * normals).sum(1)
    seeds = torch.eye(len(values), dtype=values.dtype, device=values.device)
    return dict(zip(leaves, pull_back(values, list(leaves.values()), seeds, _GROUP), strict=True))
