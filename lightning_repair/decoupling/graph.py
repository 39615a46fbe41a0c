"""One chunk's forward pass, recorded from the repaired layer onwards. Nothing before that layer runs again."""

from collections.abc import Mapping
from functools import cached_property

import torch
from torch import Tensor

from ..rows import Block, Dense, Factored
from ..samples import Samples
from ..spec.batches import Batch
from .jvp import Pushforward, recording
from .layers import Layer, Matrix
from .taps import Tap, Tapping

_BACKWARD_BYTES = 256 << 20
# Exact in floating point, and different for neighbouring samples.
_SIGNATURE = (1.0, 2.0, -1.0, 4.0, -2.0, 0.5, -4.0)


class Graph:
    def __init__(self, samples: Samples, batch: Batch, layer: Layer) -> None:
        self._layer = layer
        self._leaves = {name: samples.parameters[name].detach().requires_grad_() for name in layer.parameters}
        with recording() as sizes, Tapping(layer.matrices, self._leaves) as tapping:
            self.output = samples.run({**samples.parameters, **self._leaves}, batch)
        self._taps, saved = tapping.taps, sum(sizes)
        self._pass_bytes = saved + self.output.nbytes + sum(tap.mark.nbytes for tap in self._taps)
        self.bytes = saved + self._pass_bytes + sum(tap.input.nbytes for tap in self._taps)
        reached = _leaves_reached(self.output)
        self._untapped = [name for name, leaf in self._leaves.items() if id(leaf) in reached]
        self._taps = [tap for tap in self._taps if id(tap.mark) in reached]
        self.reached = {*self._untapped, *(name for tap in self._taps for name in tap.matrix.names)}

    @property
    def row_bytes(self) -> int:
        """About what one row takes."""
        total = 0
        for matrix in self._layer.matrices:
            out, width = matrix.shape
            positions = sum(tap.mark.numel() for tap in self._taps_of(matrix)) // (out * len(self.output))
            tapped = not set(matrix.names) & set(self._untapped)
            positions = max(1, positions)
            total += positions * (out + width) if tapped and _stays_factored(positions, out, width) else out * width
        return total * self.output.element_size()

    def product(self, deltas: Mapping[str, Tensor]) -> Tensor:
        """`JΔ`."""
        changes = [tap.change(deltas) for tap in self._taps]
        return self._pushforward(changes + [deltas[name].to(self._leaves[name]) for name in self._untapped])

    def factors(self, index: Tensor, normals: Tensor) -> list[Factored | None]:
        """For each matrix, the rows `normals[r] · J(sample index[r])`, or None where they have no factors.

        `index` is sorted. One backward pass gives a row for every sample, and the passes run as a batch.
        """
        count, device = len(self.output), self.output.device
        index = index.to(device)
        turn = torch.arange(len(index), device=device) - torch.searchsorted(index, index)
        seeds = self.output.new_zeros(int(turn.max()) + 2, *self.output.shape)
        seeds[turn, index] = normals.to(seeds)
        signature = seeds.new_tensor(_SIGNATURE).repeat(count // len(_SIGNATURE) + 1)[:count]
        seeds[-1] = seeds[0] * signature[:, None]
        gradients = dict(zip(map(id, self._taps), self._backward(seeds), strict=True))

        found: list[Factored | None] = []
        for matrix in self._layer.matrices:
            taps = self._taps_of(matrix)
            axes = [_sample_axis(tap, tap.channels_last(gradients[id(tap)]), signature) for tap in taps]
            if set(matrix.names) & set(self._untapped) or None in axes:
                found.append(None)
                continue
            g, h = [], []
            for tap, axis in zip(taps, axes, strict=True):
                assert axis is not None
                g.append(_by_sample(tap.channels_last(gradients[id(tap)]), axis, count)[turn, index])
                h.append(tap.patches(count, axis, index))
            if not taps:
                g, h = ([seeds.new_zeros(len(index), 1, size)] for size in matrix.shape)
            found.append(Factored(torch.cat(g, 1), torch.cat(h, 1)))
        return found

    @cached_property
    def _pushforward(self) -> Pushforward:
        return Pushforward(self.output, [tap.mark for tap in self._taps] + [self._leaves[n] for n in self._untapped])

    def _taps_of(self, matrix: Matrix) -> list[Tap]:
        return [tap for tap in self._taps if tap.matrix is matrix]

    def _backward(self, seeds: Tensor) -> tuple[Tensor, ...]:
        marks = [tap.mark for tap in self._taps]
        return pull_back(self.output, marks, seeds, max(1, _BACKWARD_BYTES // self._pass_bytes)) if marks else ()


def pull_back(output: Tensor, sources: list[Tensor], seeds: Tensor, at_once: int) -> tuple[Tensor, ...]:
    """The gradients of `seed · output` in each source, stacked over the seeds."""

    def backward(seed: Tensor) -> tuple[Tensor, ...]:
        found = torch.autograd.grad(output, sources, seed, retain_graph=True, allow_unused=True)
        return tuple(torch.zeros_like(s) if g is None else g for g, s in zip(found, sources, strict=True))

    if at_once > 1:
        try:
            return torch.vmap(backward, chunk_size=at_once)(seeds)
        except RuntimeError as error:  # a backward formula that cannot be batched
            if isinstance(error, torch.OutOfMemoryError):
                raise
    return tuple(map(torch.stack, zip(*map(backward, seeds), strict=True)))


def compact(factors: Factored) -> Block:
    (_, positions, out), width = factors.g.shape, factors.h.shape[2]
    return factors if _stays_factored(positions, out, width) else Dense(factors.g.mT @ factors.h)


def _stays_factored(positions: int, out: int, width: int) -> bool:
    """Each use of factors costs a product for each position, so they stay only if they save half the room."""
    return positions == 1 or 2 * positions * (out + width) < out * width


def _by_sample(gradients: Tensor, axis: int, count: int) -> Tensor:
    return gradients.movedim(axis + 1, 1).reshape(len(gradients), count, -1, gradients.shape[-1])


def _sample_axis(tap: Tap, gradients: Tensor, signature: Tensor) -> int | None:
    """The axis of a call's output that runs over the samples, which a model may transpose or fold as it likes.

    The last seed is the first times each sample's signature, so along the right axis the gradients are too.
    """
    count = len(signature)
    for axis in range(min(2, gradients.ndim - 2) if tap.function is torch.nn.functional.linear else 1):
        if gradients.shape[axis + 1] % count == 0 and gradients.numel():
            first, last = _by_sample(gradients[[0, -1]], axis, count)
            slack = max(1e-4, 8 * torch.finfo(first.dtype).eps) * last.abs().amax((1, 2), keepdim=True)
            if ((first * signature[:, None, None] - last).abs() <= slack).all():
                return axis
    return None


def _leaves_reached(output: Tensor) -> set[int]:
    """The ids of the leaf tensors that a backward pass from `output` would reach."""
    leaves, seen, waiting = set(), set(), [output.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            leaves.add(id(getattr(node, "variable", None)))
            waiting.extend(parent for parent, _ in node.next_functions)
    return leaves
