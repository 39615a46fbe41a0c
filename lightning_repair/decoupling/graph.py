"""One chunk's forward pass, recorded from the repaired layer onwards. Nothing before that layer runs again."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..rows import Block, Dense, Factored, Gathered, Shape
from ..samples import Samples
from ..spec.batches import Batch
from .jacobian_hooks import JacobianHooks
from .jvp import Pushforward, recording
from .layer_jacobians import EmbeddingJacobian, LayerJacobian, ScaleJacobian
from .layers import Layer, WeightMatrix
from .layouts import Layout, layouts, probe

_BACKWARD_BYTES = 256 << 20


class RecordedPass:
    """`trusting`, for rows that prove nothing, skips the probe where one layout fits or an earlier probe chose one.

    `aligned` keeps the positions that no gradient reaches, so that all rows of one sample have the same inputs.
    """

    def __init__(
        self, samples: Samples, batch: Batch, layer: Layer, *, trusting: bool = False, aligned: bool = False
    ) -> None:
        self._layer, self._trusting, self._aligned = layer, trusting, aligned
        self._by_position = samples.by_position
        self._leaves = {name: samples.parameters[name].detach().requires_grad_() for name in layer.parameters}
        with recording() as sizes, JacobianHooks(layer.matrices, self._leaves) as tapping:
            self.output = samples.run({**samples.parameters, **self._leaves}, batch)
        reached, saved = _leaves_reached(self.output), sum(sizes)
        self._untapped = [name for name, leaf in self._leaves.items() if id(leaf) in reached]
        self._taps = [tap for tap in tapping.taps if id(tap.mark) in reached]
        self._marks = {id(tap.mark): tap.mark for tap in self._taps}
        self._pass_bytes = saved + self.output.nbytes + sum(mark.nbytes for mark in self._marks.values())
        self.bytes = saved + self._pass_bytes + sum(tap.input.untyped_storage().nbytes() for tap in self._taps)
        self.reached = {*self._untapped, *(name for tap in self._taps for name in tap.names)}

    @property
    def row_bytes(self) -> int:
        """About what one row takes."""
        total = 0
        for matrix in self._layer.matrices:
            (out, width), taps = matrix.shape, self._taps_of(matrix)
            sides = [width if isinstance(tap, EmbeddingJacobian) else out for tap in taps]
            positions = sum(tap.mark.numel() // side for tap, side in zip(taps, sides, strict=True)) // len(self.output)
            each = width + (1 if all(isinstance(tap, EmbeddingJacobian) for tap in taps) else out)
            dense = set(matrix.names) & set(self._untapped) or any(isinstance(tap, ScaleJacobian) for tap in taps)
            positions = max(1, positions)
            total += (
                positions * each if not dense and self._stays_factored(positions, each, matrix.shape) else out * width
            )
        return total * self.output.element_size()

    def product(self, deltas: Mapping[str, Tensor]) -> Tensor:
        """`JΔ`."""
        changes: dict[int, Tensor] = {}
        for tap in self._taps:
            key, change = id(tap.mark), tap.change(deltas)
            changes[key] = changes[key] + change if key in changes else change
        return self._pushforward([*changes.values(), *(deltas[n].to(self._leaves[n]) for n in self._untapped)])

    def factors(self, index: Tensor, normals: Tensor) -> list[Block | None]:
        """For each matrix, the rows `normals[r] · J(sample index[r])`, or None where the taps cannot give them.

        `index` is sorted. One backward pass gives a row for every sample, and the passes run as a batch.
        """
        index, placed = index.to(self.output.device), self._layouts
        turn = torch.arange(len(index), device=index.device) - torch.searchsorted(index, index)
        seeds = self.output.new_zeros(int(turn.max()) + 1, *self.output.shape)
        seeds[turn, index] = normals.to(seeds)
        gradients = self._backward(seeds, list(placed))

        def rows(tap: LayerJacobian) -> Block:
            layout = placed[tap]
            block = tap.rows(layout.split(gradients[id(tap.mark)], 1)[turn, index], lambda t: layout.split(t)[index])
            return block if self._aligned else _trimmed(block)

        found: list[Block | None] = []
        for matrix in self._layer.matrices:
            taps = self._taps_of(matrix)
            if set(matrix.names) & set(self._untapped) or any(tap not in placed for tap in taps):
                found.append(None)
            elif not taps:
                found.append(Factored(*(seeds.new_zeros(len(index), 1, size) for size in matrix.shape)))
            else:
                found.append(self._summed(list(map(rows, taps)), matrix.shape))
        return found

    @cached_property
    def _layouts(self) -> dict[LayerJacobian, Layout]:
        """For each call whose output can be divided among the samples, how. A shared layer's cannot."""
        count = len(self.output)
        possible = {tap: found for tap in self._taps if (found := layouts(tap.mark.shape, tap.axes, count))}
        uses = {tap: (matrix, use) for matrix in self._layer.matrices for use, tap in enumerate(self._taps_of(matrix))}
        likely = {
            tap: [each for each in found if (each.axis, each.interleaved) == self._layer.folds.get(uses[tap])] or found
            for tap, found in possible.items()
        }
        if count == 1 or (self._trusting and all(len(found) == 1 for found in likely.values())):
            return {tap: found[0] for tap, found in likely.items()}
        gradients, explained = self._backward(probe(self.output), list(possible)), {}
        for tap, found in possible.items():
            if fitting := [each for each in found if each.explains(gradients[id(tap.mark)])]:
                explained[tap] = fitting[0]
            if len(fitting) == 1 < len(found):
                self._layer.folds[uses[tap]] = fitting[0].axis, fitting[0].interleaved
        return explained

    @cached_property
    def _pushforward(self) -> Pushforward:
        return Pushforward(self.output, [*self._marks.values(), *(self._leaves[name] for name in self._untapped)])

    def _summed(self, blocks: Sequence[Block], shape: Shape) -> Block:
        """The rows of a matrix from those of its uses, in the form that suits their size."""
        dense = [block.values for block in blocks if isinstance(block, Dense)]
        factors = [block for block in blocks if not isinstance(block, Dense)]
        if any(isinstance(block, Factored) for block in factors):
            factors = [block.factored(shape[0]) if isinstance(block, Gathered) else block for block in factors]
        if factors:
            columns = zip(*(block.tensors() for block in factors), strict=True)
            whole = factors[0] if len(factors) == 1 else type(factors[0])(*(torch.cat(each, 1) for each in columns))
            each = shape[1] + (shape[0] if isinstance(whole, Factored) else 1)
            if not dense and self._stays_factored(whole.h.shape[1], each, shape):
                return whole
            dense.append(
                whole.g.mT @ whole.h if isinstance(whole, Factored) else whole.slab(slice(0, shape[0])).to(whole.h)
            )
        return Dense(sum(dense[1:], dense[0]))

    def _stays_factored(self, positions: int, each: int, shape: Shape) -> bool:
        """Each use of factors costs a product for each position, so they stay only if they save half the room."""
        return self._by_position or positions == 1 or 2 * positions * each < shape[0] * shape[1]

    def _taps_of(self, matrix: WeightMatrix) -> list[LayerJacobian]:
        return [tap for tap in self._taps if tap.matrix is matrix]

    def _backward(self, seeds: Tensor, taps: Sequence[LayerJacobian]) -> dict[int, Tensor]:
        marks, at_once = {id(tap.mark): tap.mark for tap in taps}, min(len(seeds), _BACKWARD_BYTES // self._pass_bytes)
        return (
            dict(zip(marks, pull_back(self.output, list(marks.values()), seeds, at_once), strict=True)) if marks else {}
        )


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


def _trimmed(block: Block) -> Block:
    """Without the positions that no gradient reaches: padding, later tokens, or all but the one that is judged."""
    if isinstance(block, Dense) or block.h.shape[1] == 1:
        return block
    live = (block.g if isinstance(block, Factored) else block.h).any(2)
    if (most := max(1, int(live.sum(1).max()))) == live.shape[1]:
        return block
    each, kept = torch.arange(len(live), device=live.device)[:, None], (~live).byte().argsort(stable=True)[:, :most]
    return type(block)(*(tensor[each, kept] for tensor in block.tensors()))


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
