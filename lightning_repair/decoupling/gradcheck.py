"""A gradient check: each fast path must agree with plain autodiff along a random direction before it is trusted.

Two linear maps that differ almost surely differ on a random vector. Each matrix of the direction is an outer product,
which tests as much and is very cheap to multiply with a factored row.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from ..rows import Block, Dense, Factored
from ..samples import Samples
from ..spec.batches import Batch, take
from .jvp import jvp
from .layers import Layer

_SAMPLED = 4096  # The direction is scaled to the mean magnitude of about this many weights.
_ROUNDINGS = 32  # A derivative that is really zero may be off by this many roundings of the outputs.


class GradCheck:
    def __init__(self, samples: Samples, layer: Layer) -> None:
        self._samples, self._layer = samples, layer
        generator = torch.Generator().manual_seed(0)
        self._factors = []
        for matrix in layer.matrices:
            weight = samples.parameters[matrix.weight]
            size = float(weight.flatten()[:: 1 + weight.numel() // _SAMPLED].cpu().double().abs().mean())
            scale = 2.0 ** round(math.log2(size)) if 0 < size < math.inf else 1.0
            left, right = (_draw(length, generator).to(weight) for length in matrix.shape)
            self._factors.append((left * scale, right))

    @property
    def deltas(self) -> dict[str, Tensor]:
        """The change, which is about as large as the weights."""
        return self._layer.deltas(torch.cat([torch.outer(*pair).flatten() for pair in self._factors]))

    def forward_mode_product(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """`N(x)` and `J(x)Δ` in forward mode, which is how a decoupled model computes them."""
        return jvp(lambda moved: self._samples.run(moved, batch), self._samples.parameters, self.deltas)

    def confirms_product(self, product: Tensor, plain: Tensor, outputs: Tensor) -> bool:
        """Whether two `(samples, outputs)` values of `J(x)Δ` are the same but for rounding."""
        sizes = _finite(plain).abs().amax(1, keepdim=True)
        return self._agree(product, plain, sizes, outputs.abs())

    def confirms_rows(self, blocks: list[Block], normals: Tensor, product: Tensor, outputs: Tensor) -> bool:
        """Whether each row times Δ is its normal times `product`, the `J(x)Δ` of its sample."""
        pairs = zip(blocks, self._factors, strict=True)
        values, sizes = (torch.stack(each).sum(0) for each in zip(*(_along(b, *f) for b, f in pairs), strict=True))
        normals = normals.to(values)
        terms = normals * _finite(product)
        noise = (normals * _finite(outputs)).abs().sum(1)
        return self._agree(values, terms.sum(1), sizes + terms.abs().sum(1), noise)

    def confirms_affine(self) -> bool:
        """Whether really making the change moves the first samples' outputs by `J(x)Δ`."""
        batch, parameters = take(self._samples.inputs, slice(2)), self._samples.parameters
        try:
            before, product = self.forward_mode_product(batch)
        except NotImplementedError:
            return False
        after = self._samples.run({name: parameters[name] + delta for name, delta in self.deltas.items()}, batch)
        return self.confirms_product(after - before, product, before.abs() + after.abs())

    @cached_property
    def _epsilon(self) -> float:
        return max(torch.finfo(left.dtype).eps for left, _ in self._factors)

    def _agree(self, found: Tensor, expected: Tensor, sizes: Tensor, outputs: Tensor) -> bool:
        # Require half the digits, which in float32 is 3e-4. A wrong path is wrong in the first digit.
        slack = math.sqrt(self._epsilon) * sizes + _ROUNDINGS * self._epsilon * outputs
        return not ((found - expected).abs() > slack).any()


def _draw(length: int, generator: torch.Generator) -> Tensor:
    """Numbers near ±1 of four bits, whose products are exact even in bfloat16."""
    signs = 2 * torch.randint(2, (length,), generator=generator) - 1
    return signs * torch.randint(5, 16, (length,), generator=generator) / 8


def _finite(values: Tensor) -> Tensor:
    return values.nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)


def _along(block: Block, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Each row times `left ⊗ right`, and the size that such a product has when its terms do not cancel."""
    dtype = torch.promote_types(left.dtype, torch.float32)
    left, right = left.to(dtype), right.to(dtype)
    if isinstance(block, Dense):
        rows = block.values.to(dtype)
        values, lengths = rows @ right @ left, rows.flatten(1).norm(dim=1)
    else:
        h = block.h.to(dtype)
        if isinstance(block, Factored):
            g_along, g_lengths = block.g.to(dtype) @ left, block.g.to(dtype).norm(dim=2)
        else:
            g_along, g_lengths = left[block.units], torch.ones_like(left[block.units])
        values, lengths = (g_along * (h @ right)).sum(1), (g_lengths * h.norm(dim=2)).norm(dim=1)
    return values.double(), (lengths * left.abs().mean()).double()
