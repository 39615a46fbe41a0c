"""A network's outputs as the affine function `N(x) + J(x)Δ` of a change to one layer, with `J` never built."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils.checkpoint import CheckpointError

from ..errors import RepairError
from ..models.allclose import agree
from ..rows import Block, Dense, Rows, size_of
from ..samples import Samples
from ..spec.batches import Batch, map_tensors, spans, take, tensors
from .gradcheck import GradCheck
from .graph import RecordedPass, pull_back
from .jvp import KeepGradients, jvp, recording
from .layers import Layer, WeightMatrix

_DENSE_NUMBERS = 1 << 26
_GROUP = 8
_RERUN_DIVISOR = 32  # One sample in this many of a chunk is run again, which is two photos or hundreds of small inputs.
# An output that moves by this fraction with its batch depends on the batch. Half precision's rounding is less.
_MIXED = 0.03


@dataclass
class MemoryBudget:
    """Bytes left for recorded passes. Chunks beyond it are run again whenever they are needed."""

    bytes: int = 3 << 29


class Linearisation:
    """Gives products `JΔ` and rows of `J` by fast paths, and falls back to plain autodiff where those disagree with it.

    Every row is compared with the product along a random direction, and that product with forward mode on some samples.
    """

    def __init__(
        self, samples: Samples, layer: Layer, budget: MemoryBudget, check_deadline: Callable[[], None]
    ) -> None:
        self.samples, self._layer, self._check_deadline = samples, layer, check_deadline
        self._graphs: list[RecordedPass | None] = []
        self.reached: set[str] = set()
        """The parameters that a gradient gets back to."""
        outputs = []
        for _, batch in samples.chunks():
            check_deadline()
            graph = RecordedPass(samples, batch, layer)
            outputs.append(graph.output.detach())
            self.reached |= graph.reached
            self.row_bytes = graph.row_bytes
            fits = graph.bytes <= budget.bytes
            budget.bytes -= graph.bytes * fits
            self._graphs.append(graph if fits else None)
        self.outputs = torch.cat(outputs)
        """`N(x)`, as `(samples, outputs)`."""
        self.confirmed = True
        """Whether all rows so far agree with forward mode. If not, nothing may be proved from them."""
        self._probe = GradCheck(samples, layer)
        self._probed: dict[int, Tensor] = {}  # The product along the random direction, for each recorded chunk.
        self._graphs_agree: bool | None = None  # Whether recorded passes give right products, or None until tried.
        self._factors_agree = True

    def product(self, deltas: Mapping[str, Tensor]) -> Tensor:
        """`J(x)Δ` for every sample."""
        deltas = {name: delta.to(self.samples.parameters[name]) for name, delta in deltas.items()}
        chunks = zip(self.samples.chunks(), self._graphs, strict=True)
        return torch.cat([self._product(graph, batch, deltas) for (_, batch), graph in chunks])

    def sensitivity(self) -> Tensor:
        """About the size of the terms in each output: how far a random change as large as the weights moves it."""
        return self.product(self._probe.deltas).abs()

    def rows(self, index: Tensor, normals: Tensor) -> Rows:
        """The rows `normals[r] · J(sample index[r])`, for a sorted `index`."""
        bands = []
        for chunk, ((span, batch), graph) in enumerate(zip(self.samples.chunks(), self._graphs, strict=True)):
            here = (index >= span.start) & (index < span.stop)
            if not here.any():
                continue
            self._check_deadline()
            local = index[here] - span.start
            if graph is None:
                wanted, local = local.unique(return_inverse=True)
                batch = take(batch, wanted.repeat(2) if len(wanted) == 1 else wanted)
                graph = RecordedPass(self.samples, batch, self._layer)
                probed = self._probed_product(graph, batch, local)
            elif chunk in self._probed:
                probed = self._probed[chunk]
            else:
                probed = self._probed[chunk] = self._probed_product(graph, batch, local)
            bands.append(self._confirmed_rows(graph, batch, local, normals[here], probed))
        return Rows(self._layer.shapes, bands)

    def _product(self, graph: RecordedPass | None, batch: Batch, deltas: Mapping[str, Tensor]) -> Tensor:
        self._check_deadline()
        if graph is not None and self._graphs_agree is not False:
            try:
                return graph.product(deltas)
            except torch.OutOfMemoryError:
                raise
            except RuntimeError:  # An operator has no second derivative.
                self._graphs_agree = False
        with _explained(self._layer):
            return jvp(lambda moved: self.samples.run(moved, batch), self.samples.parameters, deltas)[1]

    def _probed_product(self, graph: RecordedPass, batch: Batch, index: Tensor) -> Tensor:
        """`J(x)Δ` along the random direction. The first time, some samples are checked again in a different batch."""
        product, outputs = self._product(graph, batch, self._probe.deltas), graph.output.detach()
        if self._graphs_agree is not None:
            return product
        rest = torch.arange(len(outputs))
        some = torch.cat([index.unique().flip(0), rest[~torch.isin(rest, index)]])
        some = some[: max(2, self.samples.chunk // _RERUN_DIVISOR)]
        with _explained(self._layer):
            again, plain = self._probe.forward_mode_product(take(batch, some))
            noise = _MIXED * float(plain.nan_to_num(0.0, 0.0, 0.0).abs().max())
            if not agree(outputs[some], again, max(_MIXED, 32 * torch.finfo(again.dtype).eps), noise):
                raise RepairError(
                    "The model's output for an input changes with the rest of its batch, so nothing can be proved. "
                    "Put the batch on the first axis, and turn off randomness and statistics taken over the batch."
                )
            self._graphs_agree = self._probe.confirms_product(product[some], plain, again)
            if self._graphs_agree:
                return product
            # In another batch a neuron may round to the other side of its breakpoint, so compare on the same batch.
            plain = self._probe.forward_mode_product(batch)[1]
        self._graphs_agree = self._probe.confirms_product(product, plain, outputs)
        return plain

    def _confirmed_rows(
        self, graph: RecordedPass, batch: Batch, index: Tensor, normals: Tensor, probed: Tensor
    ) -> list[Block]:
        def confirms(blocks: list[Block]) -> bool:
            return self._probe.confirms_rows(blocks, normals, probed[index], graph.output.detach()[index])

        if self._factors_agree:
            if confirms(blocks := chunk_rows(self.samples, self._layer, graph, batch, index, normals)):
                return blocks
            self._factors_agree = False
            self.row_bytes = size_of(self._layer.shapes) * graph.output.element_size()
        with _explained(self._layer):
            blocks = [*_autograd_rows(self.samples, self._layer.matrices, take(batch, index), normals.to(graph.output))]
        self.confirmed &= confirms(blocks)
        return blocks


def chunk_rows(
    samples: Samples, layer: Layer, graph: RecordedPass, batch: Batch, index: Tensor, normals: Tensor
) -> list[Block]:
    """One block of rows for each matrix: from its factors where it has them, else by the general path."""
    with _explained(layer), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="There is a performance drop")
        factors = graph.factors(index, normals)
        general = [matrix for matrix, found in zip(layer.matrices, factors, strict=True) if found is None]
        dense = iter(_dense_rows(samples, general, batch, index, normals.to(graph.output)) if general else ())
    return [next(dense) if found is None else found for found in factors]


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
    samples: Samples, general: Sequence[WeightMatrix], batch: Batch, index: Tensor, normals: Tensor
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
    except (RuntimeError, IndexError, ValueError):  # vmap cannot run recurrent kernels or data-dependent control flow.
        return _autograd_rows(samples, general, chosen, normals)
    return [Dense(matrix.join(gradients).detach()) for matrix in general]


def _autograd_rows(samples: Samples, matrices: Sequence[WeightMatrix], batch: Batch, normals: Tensor) -> list[Dense]:
    """One row for each sample of the batch, by ordinary autodiff with no shortcut."""
    moving = {name: samples.parameters[name] for matrix in matrices for name in matrix.names}
    groups = [_group_gradients(samples, moving, take(batch, s), normals[s]) for s in spans(len(normals), _GROUP)]
    gradients = {name: torch.cat([group[name] for group in groups]) for name in moving}
    return [Dense(matrix.join(gradients).detach()) for matrix in matrices]


def _group_gradients(samples: Samples, moving: dict[str, Tensor], batch: Batch, normals: Tensor) -> dict[str, Tensor]:
    """One ordinary forward pass over a few samples, and a batch of backward passes that each look at one of them."""
    leaves = {name: parameter.detach().requires_grad_() for name, parameter in moving.items()}
    with recording():
        values = (samples.run({**samples.parameters, **leaves}, batch) * normals).sum(1)
    seeds = torch.eye(len(values), dtype=values.dtype, device=values.device)
    return dict(zip(leaves, pull_back(values, list(leaves.values()), seeds, _GROUP), strict=True))
