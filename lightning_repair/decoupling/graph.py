"""The autograd graph of one chunk's forward pass, from the repaired layer onwards, which gives `JΔ` and rows of `J`."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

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
    """A forward pass that can be differentiated many times, without running the layers before it again.

    Finding where the samples lie in an inner tensor takes an extra backward pass. `trusting` skips that where only one
    layout fits or an earlier pass found it; use it only for rows that prove nothing. `aligned` keeps the positions that
    no gradient reaches, so that all rows of one sample have the same inputs.
    """

    def __init__(
        self, samples: Samples, batch: Batch, layer: Layer, *, trusting: bool = False, aligned: bool = False
    ) -> None:
        self._layer, self._trusting, self._aligned = layer, trusting, aligned
        self._by_position = samples.by_position
        self._leaves = {name: samples.parameters[name].detach().requires_grad_() for name in layer.parameters}
        with recording() as sizes, JacobianHooks(layer.matrices, self._leaves) as hooks:
            self.output = samples.run({**samples.parameters, **self._leaves}, batch)
        reached, saved = {id(getattr(node, "variable", None)) for node in backward_nodes(self.output)}, sum(sizes)
        self._unhooked = [name for name, leaf in self._leaves.items() if id(leaf) in reached]
        self._uses = [use for use in hooks.uses if id(use.perturbation) in reached]
        self._perturbations = {id(use.perturbation): use.perturbation for use in self._uses}
        self._pass_bytes = saved + self.output.nbytes + sum(each.nbytes for each in self._perturbations.values())
        self.bytes = saved + self._pass_bytes + sum(use.input.untyped_storage().nbytes() for use in self._uses)
        self.reached = {*self._unhooked, *(name for use in self._uses for name in use.names)}

    @property
    def row_bytes(self) -> int:
        """About how many bytes one row takes."""
        total = 0
        for matrix in self._layer.matrices:
            (out, width), uses = matrix.shape, self._uses_of(matrix)
            sides = [width if isinstance(use, EmbeddingJacobian) else out for use in uses]
            vectors = sum(use.perturbation.numel() // side for use, side in zip(uses, sides, strict=True))
            positions = max(1, vectors // len(self.output))
            each = width + (1 if all(isinstance(use, EmbeddingJacobian) for use in uses) else out)
            dense = set(matrix.names) & set(self._unhooked) or any(isinstance(use, ScaleJacobian) for use in uses)
            is_factored = not dense and self._stays_factored(positions, each, matrix.shape)
            total += positions * each if is_factored else out * width
        return total * self.output.element_size()

    def product(self, deltas: Mapping[str, Tensor]) -> Tensor:
        """The Jacobian-vector product `JΔ`."""
        changes: dict[int, Tensor] = {}
        for use in self._uses:
            key, change = id(use.perturbation), use.change(deltas)
            changes[key] = changes[key] + change if key in changes else change
        return self._pushforward([*changes.values(), *(deltas[n].to(self._leaves[n]) for n in self._unhooked)])

    def factors(self, index: Tensor, normals: Tensor) -> list[Block | None]:
        """For each matrix, the rows `normals[r] · J(sample index[r])`, or None where the hooks cannot give them.

        `index` is sorted. One backward pass gives a row for every sample, and the passes run as a batch.
        """
        index, placed = index.to(self.output.device), self._layouts
        turn = torch.arange(len(index), device=index.device) - torch.searchsorted(index, index)
        seeds = self.output.new_zeros(int(turn.max()) + 1, *self.output.shape)
        seeds[turn, index] = normals.to(seeds)
        gradients = self._backward(seeds, list(placed))

        def rows(use: LayerJacobian) -> Block:
            layout = placed[use]
            block = use.rows(
                layout.split(gradients[id(use.perturbation)], 1)[turn, index], lambda t: layout.split(t)[index]
            )
            return block if self._aligned else _trimmed(block)

        found: list[Block | None] = []
        for matrix in self._layer.matrices:
            uses = self._uses_of(matrix)
            if set(matrix.names) & set(self._unhooked) or any(use not in placed for use in uses):
                found.append(None)
            elif not uses:
                found.append(Factored(*(seeds.new_zeros(len(index), 1, size) for size in matrix.shape)))
            else:
                found.append(self._summed(list(map(rows, uses)), matrix.shape))
        return found

    @cached_property
    def _layouts(self) -> dict[LayerJacobian, Layout]:
        """How each call's output is divided among the samples. A call whose output they all use has no entry."""
        count = len(self.output)
        possible = {use: found for use in self._uses if (found := layouts(use.perturbation.shape, use.axes, count))}
        keys = {use: (matrix, n) for matrix in self._layer.matrices for n, use in enumerate(self._uses_of(matrix))}
        likely = {
            use: [each for each in found if (each.axis, each.interleaved) == self._layer.known_layouts.get(keys[use])]
            or found
            for use, found in possible.items()
        }
        if count == 1 or (self._trusting and all(len(found) == 1 for found in likely.values())):
            return {use: found[0] for use, found in likely.items()}
        gradients, explained = self._backward(probe(self.output), list(possible)), {}
        for use, found in possible.items():
            if fitting := [each for each in found if each.explains(gradients[id(use.perturbation)])]:
                explained[use] = fitting[0]
            if len(fitting) == 1 < len(found):
                self._layer.known_layouts[keys[use]] = fitting[0].axis, fitting[0].interleaved
        return explained

    @cached_property
    def _pushforward(self) -> Pushforward:
        return Pushforward(
            self.output, [*self._perturbations.values(), *(self._leaves[name] for name in self._unhooked)]
        )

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
        """Whether to keep rows as factors. Those are slower to use, so they must at least halve the memory."""
        return self._by_position or positions == 1 or 2 * positions * each < shape[0] * shape[1]

    def _uses_of(self, matrix: WeightMatrix) -> list[LayerJacobian]:
        return [use for use in self._uses if use.matrix is matrix]

    def _backward(self, seeds: Tensor, uses: Sequence[LayerJacobian]) -> dict[int, Tensor]:
        """For each seed, the gradient of these calls' outputs, keyed by the id of their perturbations."""
        if not (perturbations := {id(use.perturbation): use.perturbation for use in uses}):
            return {}
        at_once = min(len(seeds), _BACKWARD_BYTES // self._pass_bytes)
        gradients = pull_back(self.output, list(perturbations.values()), seeds, at_once)
        return dict(zip(perturbations, gradients, strict=True))


def pull_back(output: Tensor, sources: list[Tensor], seeds: Tensor, at_once: int) -> tuple[Tensor, ...]:
    """The gradients of `seed · output` in each source, stacked over the seeds."""

    def backward(seed: Tensor) -> tuple[Tensor, ...]:
        found = torch.autograd.grad(output, sources, seed, retain_graph=True, allow_unused=True)
        return tuple(torch.zeros_like(s) if g is None else g for g, s in zip(found, sources, strict=True))

    if at_once > 1:
        try:
            return torch.vmap(backward, chunk_size=at_once)(seeds)
        except RuntimeError as error:  # Some backward formulas cannot be batched.
            if isinstance(error, torch.OutOfMemoryError):
                raise
    return tuple(map(torch.stack, zip(*map(backward, seeds), strict=True)))


def _trimmed(block: Block) -> Block:
    """The block without the positions that no gradient reaches, such as padding and later tokens."""
    if isinstance(block, Dense) or block.h.shape[1] == 1:
        return block
    live = (block.g if isinstance(block, Factored) else block.h).any(2)
    if (most := max(1, int(live.sum(1).max()))) == live.shape[1]:
        return block
    each, kept = torch.arange(len(live), device=live.device)[:, None], (~live).byte().argsort(stable=True)[:, :most]
    return type(block)(*(tensor[each, kept] for tensor in block.tensors()))


def backward_nodes(output: Tensor) -> Iterator[Any]:
    """Each node of the autograd graph that a backward pass from `output` would reach."""
    seen, waiting = set(), [output.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting.extend(parent for parent, _ in node.next_functions)
            yield node
