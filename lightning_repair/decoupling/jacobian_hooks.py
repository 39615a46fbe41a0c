"""Intercept the calls that use repaired parameters, to keep their inputs and get the gradients of their outputs.

A row of a linear layer's Jacobian is the outer product of those two, as in per-sample gradient libraries.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from .layer_jacobians import ConvJacobian, EmbeddingJacobian, LayerJacobian, LinearJacobian, ScaleJacobian
from .layers import WeightMatrix

_ARGUMENTS = ("input", "weight", "bias", "stride", "padding", "dilation", "groups")
_CONVOLUTIONS = (torch.conv1d, torch.conv2d, torch.conv3d)
_MATMULS = (torch.matmul, torch.mm, Tensor.matmul, Tensor.mm, Tensor.__matmul__)
_NORMS_OF_CHANNELS = (functional.batch_norm, functional.group_norm, functional.instance_norm)
_NORMS = (*_NORMS_OF_CHANNELS, functional.layer_norm, functional.rms_norm)
_SUMS = (torch.add, Tensor.add, Tensor.add_)
_PRODUCTS = (torch.mul, Tensor.mul)

_signature = cache(inspect.signature)


class JacobianHooks(TorchFunctionMode):
    """Intercepted calls use detached parameters, so a gradient reaches `leaves` only through uses of other kinds.

    Each `_on_` method returns the call's output, or None to leave the call as it is.
    """

    def __init__(self, matrices: Sequence[WeightMatrix], leaves: Mapping[str, Tensor]) -> None:
        super().__init__()
        self._matrices = {id(leaves[matrix.weight]): matrix for matrix in matrices}
        self._leaves = leaves
        self._looked_up: dict[int, tuple[Tensor, int, EmbeddingJacobian]] = {}
        self._handlers: dict[Any, Callable[..., Any]] = {
            functional.linear: self._on_linear,
            torch.addmm: self._on_addmm,
            functional.embedding: self._on_embedding,
            functional.multi_head_attention_forward: self._on_attention,
            Tensor.expand: self._on_expand,
            **dict.fromkeys(_MATMULS, self._on_matmul),
            **dict.fromkeys(_CONVOLUTIONS, self._on_convolution),
            **dict.fromkeys(_NORMS, self._on_norm),
            **dict.fromkeys(_SUMS + _PRODUCTS, self._on_broadcast),
        }
        self.uses: list[LayerJacobian] = []

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        kwargs, handler = kwargs or {}, self._handlers.get(func)
        result = None if handler is None else handler(func, *args, **kwargs)
        return func(*args, **kwargs) if result is None else result

    def _on_linear(self, _: Any, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor | None:
        return self._linear(lambda w, b: functional.linear(input, w, b), input, weight, bias, transposed=False)

    def _on_addmm(self, func: Any, *args: Any, **kwargs: Any) -> Tensor | None:
        if kwargs or len(args) != 3 or args[0].ndim != 1:
            return None
        bias, input, weight = args
        return self._linear(lambda w, b: func(b, input, w), input, weight, bias, transposed=True)

    def _on_matmul(self, func: Any, *args: Any, **kwargs: Any) -> Tensor | None:
        return None if kwargs else self._linear(lambda w, _: func(args[0], w), args[0], args[1], None, transposed=True)

    def _linear(
        self, run: Callable[..., Tensor], input: Tensor, weight: Tensor, bias: Tensor | None, *, transposed: bool
    ) -> Tensor | None:
        if (matrix := self._matrix_under(weight)) is None or weight.ndim != 2 or input.ndim < 2:
            return None
        if weight is not (leaf := self._leaves[matrix.weight]):
            if leaf.ndim != 2 or not weight.is_set_to(leaf.T):
                return None
            transposed = not transposed
        has_bias = matrix.bias is not None and bias is self._leaves[matrix.bias] and transposed == matrix.transposed
        output = run(weight.detach(), self._detached(bias, joined=has_bias))
        use = LinearJacobian(matrix, _perturbation(output), input.detach().clone(), has_bias, transposed)
        return self._perturbed(output, use, *self._scalings(use.perturbation, None if has_bias else bias))

    def _on_convolution(self, func: Any, *args: Any, **kwargs: Any) -> Tensor | None:
        options = dict(zip(_ARGUMENTS, args, strict=False)) | kwargs
        input, weight, bias = (options.pop(name, None) for name in _ARGUMENTS[:3])
        if (matrix := self._matrices.get(id(weight))) is None or input.ndim != weight.ndim:
            return None
        has_bias = matrix.bias is not None and bias is self._leaves[matrix.bias]
        output = func(input, weight.detach(), bias.detach() if has_bias else bias, **options)
        return self._perturbed(
            output, ConvJacobian(matrix, _perturbation(output), input.detach().clone(), has_bias, func, options)
        )

    def _on_embedding(self, func: Any, input: Tensor, weight: Tensor, *args: Any, **kwargs: Any) -> Tensor | None:
        matrix = self._matrices.get(id(weight))
        if matrix is None or matrix.transposed or args or kwargs.get("max_norm") is not None:
            return None
        output = func(input, weight.detach(), **kwargs)
        use = EmbeddingJacobian(matrix, _perturbation(output), input.to(torch.long, copy=True))
        output = self._perturbed(output, use)
        self._looked_up[id(output)] = output, output._version, use
        return output

    def _on_norm(self, func: Any, *args: Any, **kwargs: Any) -> Tensor | None:
        given = _signature(func).bind(*args, **kwargs).arguments
        own = {name: given[name] for name in ("weight", "bias") if self._is_own_matrix(given.get(name))}
        if not own:
            return None
        output = func(**given | {name: value.detach() for name, value in own.items()})
        perturbation, uses = _perturbation(output), []
        for name, value in own.items():
            factor = None
            if name == "weight":
                no_affine = dict.fromkeys({"weight", "bias"} & set(given))
                factor = func(**given | no_affine | {"input": given["input"].detach()})
            view = value[(..., *[None] * (output.ndim - 2))] if func in _NORMS_OF_CHANNELS else value
            uses += self._scalings(perturbation, view, factor)
        return self._perturbed(output, *uses)

    def _on_broadcast(self, func: Any, *args: Any, **kwargs: Any) -> Tensor | None:
        """Handles a parameter or position embedding that is broadcast over the samples in this sum or product."""
        if kwargs or len(args) != 2 or not all(isinstance(arg, Tensor) for arg in args):
            return None
        for side in (1,) if func is Tensor.add_ else (1, 0):
            shared, other = args[side], args[1 - side]
            _, version, lookup = self._looked_up.get(id(shared), (None, None, None))
            if not (self._is_own_matrix(shared) or (func in _SUMS and version == shared._version)):
                continue
            shape = torch.broadcast_shapes(shared.shape, other.shape)
            if shape.numel() == shared.numel() or (lookup is not None and shape[-1] != shared.shape[-1]):
                continue
            output = func(other, shared.detach())
            perturbation = _perturbation(output)
            if lookup is not None:
                self.uses.append(replace(lookup, perturbation=perturbation, input=lookup.input.expand(shape[:-1])))
            else:
                self.uses += self._scalings(perturbation, shared, other.detach().clone() if func in _PRODUCTS else None)
            return output.add_(perturbation)
        return None

    def _on_expand(self, func: Any, source: Tensor, *args: Any, **kwargs: Any) -> Tensor | None:
        if not self._is_own_matrix(source):
            return None
        output = func(source.detach(), *args, **kwargs)
        return self._perturbed(output, *self._scalings(_perturbation(output), source))

    def _on_attention(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        """No hook sees the projections inside `func`. So they are applied here, and it is given identities."""
        given = _signature(func).bind(*args, **kwargs).arguments
        if all(self._matrix_under(value) is None for name, value in given.items() if "proj" in name):
            return None

        def project(input: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
            return self.__torch_function__(functional.linear, (), (input, weight, bias))

        names, weights = ("query", "key", "value"), ("q_proj_weight", "k_proj_weight", "v_proj_weight")
        sources, bias = [given[name] for name in names], given["in_proj_bias"]
        if given.get("use_separate_proj_weight"):
            biases = [None] * 3 if bias is None else bias.chunk(3)
            projected = list(map(project, sources, (given[name] for name in weights), biases))
        else:
            packed = {key: project(x, given["in_proj_weight"], bias) for key, x in {id(x): x for x in sources}.items()}
            projected = [packed[id(source)].chunk(3, -1)[index] for index, source in enumerate(sources)]
        identity = torch.eye(projected[0].shape[-1], dtype=projected[0].dtype, device=projected[0].device)
        mixed, attention = func(
            **given
            | dict(zip(names, projected, strict=True))
            | dict.fromkeys((*weights, "out_proj_weight"), identity)
            | {"use_separate_proj_weight": True, "in_proj_weight": None, "in_proj_bias": None, "out_proj_bias": None}
        )
        return project(mixed, given["out_proj_weight"], given["out_proj_bias"]), attention

    def _matrix_under(self, value: Any) -> WeightMatrix | None:
        """The matrix whose weight `value` is, or is a view of."""
        if not isinstance(value, Tensor):
            return None
        return self._matrices.get(id(value)) or self._matrices.get(id(value._base))

    def _is_own_matrix(self, value: Any) -> bool:
        """Whether `value` is, or is a view of, a parameter that is not joined with a bias."""
        matrix = self._matrix_under(value)
        return matrix is not None and matrix.bias is None and self._leaves[matrix.weight].is_contiguous()

    def _detached(self, bias: Tensor | None, *, joined: bool) -> Tensor | None:
        return bias.detach() if bias is not None and (joined or self._is_own_matrix(bias)) else bias

    def _scalings(self, perturbation: Tensor, view: Tensor | None, factor: Tensor | None = None) -> list[LayerJacobian]:
        """The use of a parameter's view that is broadcast to the output and multiplied by `factor`, if it is one."""
        if view is None or not self._is_own_matrix(view) or (matrix := self._matrix_under(view)) is None:
            return []
        leaf = self._leaves[matrix.weight]
        indices = torch.arange(leaf.numel(), device=leaf.device)
        indices = indices.as_strided(view.shape, view.stride(), view.storage_offset() - leaf.storage_offset())
        factor = perturbation.new_ones(()) if factor is None else factor
        indices = indices[(None,) * (perturbation.ndim - view.ndim)]
        return [ScaleJacobian(matrix, perturbation, factor.expand(perturbation.shape), indices)]

    def _perturbed(self, output: Tensor, *uses: LayerJacobian) -> Tensor:
        self.uses += uses
        return output + uses[0].perturbation


def _perturbation(output: Tensor) -> Tensor:
    return output.new_zeros(()).expand(output.shape).requires_grad_()
