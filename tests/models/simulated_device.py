"""A simulated accelerator, for machines that have none.

All data stays in CPU memory. A tensor that is moved to the device has its storage tagged, reports that device, and is
held to its rules: no mixing with CPU tensors, no NumPy view, no CPU generator, and on MPS no float64.
"""

import traceback
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
NONDETERMINISTIC = {"median.dim", "nanmedian.dim", "kthvalue", "histc", "put_", "nll_loss2d_forward"}


def storage(tensor):
    with torch._C.DisableTorchFunction():
        while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
            tensor = torch._C._functorch.get_unwrapped(tensor)
        return tensor.untyped_storage() if torch._C._has_storage(tensor) else tensor


def is_tagged(tensor):
    return getattr(storage(tensor), "on_device", False)


def is_on_cpu(tensor):
    """A tensor that PyTorch makes inside an operator or in autograd has no tag, and counts as being on neither side."""
    return getattr(storage(tensor), "on_device", None) is False


def tensors(*values):
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]


def tag(result, on_device):
    for tensor in tensors(result):
        storage(tensor).on_device = on_device
    return result


class Placement(TorchFunctionMode):
    """Handles what names a device: `.device`, `.to`, `.cpu` and `device=`."""

    def __init__(self, device, is_default):
        super().__init__()
        self.device, self.is_default, self.errors = device, is_default, set()

    def report(self, text):
        ours = [frame for frame in traceback.extract_stack() if "lightning_repair" in frame.filename.split("/")[-4:-1]]
        ours = [frame for frame in ours if not frame.name.startswith("__torch")]
        if ours:
            self.errors.add(f"{ours[-1].filename.split('lightning_repair/')[-1]}:{ours[-1].lineno}: {text}")

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), dict(kwargs or {})
        if name == "__get__" and func.__self__.__name__ == "device" and is_tagged(args[0]):
            return self.device
        if name in ("numpy", "__array__") and is_tagged(args[0]) and not kwargs.get("force"):
            self.report("a device tensor has no NumPy view")
        if name in ("to", "cpu", "type_as"):
            return self.move(func, args, kwargs)
        if func in _device_constructors() and self.is_default and kwargs.get("device") is None:
            kwargs["device"] = self.device
        if kwargs.get("device") is None or name == "_parse_to":
            result = func(*args, **kwargs)
            if func in _device_constructors() and name != "as_tensor":
                return tag(result, False)
            return tag(result, is_tagged(args[0])) if name in ("new_tensor", "__deepcopy__") else result
        on_device = torch.device(kwargs["device"]).type == self.device.type
        if on_device and kwargs.get("generator") is not None:
            self.report(f"{name} uses a CPU generator")
        result = func(*args, **{**kwargs, "device": "cpu"})
        return self.placed(result.clone() if name == "as_tensor" else result, on_device)

    def move(self, func, args, kwargs):
        source, on_device = args[0], is_tagged(args[0]) and func.__name__ != "cpu"

        def on_cpu(value):
            nonlocal on_device
            if isinstance(value, Tensor):
                on_device = is_tagged(value)
            elif isinstance(value, torch.device | str):
                on_device, value = torch.device(value).type == self.device.type, "cpu"
            return value

        rest, kwargs = tree_map(on_cpu, (args[1:], kwargs))
        result = func(source, *rest, **kwargs)
        return result if on_device == is_tagged(source) else self.placed(Transfer.apply(result, on_device), on_device)

    def placed(self, result, on_device):
        if on_device and self.device.type == "mps" and result.dtype == torch.float64:
            self.report("MPS has no float64")
        return tag(result, on_device)


class Transfer(torch.autograd.Function):
    """A copy to the other side, whose gradient travels back."""

    generate_vmap_rule = True

    @staticmethod
    def forward(tensor, on_device):
        return tag(tensor.clone(), on_device)

    @staticmethod
    def setup_context(context, inputs, output):
        context.on_device = inputs[1]

    @staticmethod
    def backward(context, gradient):
        return Transfer.apply(gradient, not context.on_device), None

    @staticmethod
    def jvp(context, tangent, _):
        return tag(tangent.clone(), context.on_device)


class Kernels(TorchDispatchMode):
    """Checks each operator's operands, and puts its results where they are."""

    def __init__(self, placement):
        super().__init__()
        self.placement = placement

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result, given = func(*args, **(kwargs or {})), tensors(args, kwargs)
        name, known = func.overloadpacket.__name__, [storage(each) for each in given]
        made = [each for each in tensors(result) if not any(storage(each) is other for other in known)]
        if name == "copy_" or not any(map(is_tagged, given)):
            if any(is_on_cpu(each) and each.ndim for each in given):
                tag(made, False)
            return result
        if name in INDEXING and is_on_cpu(args[0]) and any(is_tagged(each) and each.ndim for each in given):
            self.placement.report("a CPU tensor is indexed by, or given, a device tensor")
        data = tensors(args[0], args[2:]) if name in INDEXING else given
        if any(map(is_tagged, data)) and any(is_on_cpu(each) and each.ndim for each in data):
            self.placement.report(f"{name} mixes CPU and device tensors")
        if {name, func.__name__} & NONDETERMINISTIC:
            self.placement.report(f"{name} has no deterministic kernel")
        for each in made:
            self.placement.placed(each, True)
        return result


@contextmanager
def simulated(kind="cuda", *, is_default=False):
    placement = Placement(torch.device(kind, 0), is_default)
    with Kernels(placement), placement:
        yield placement.device
    assert not placement.errors, "\n".join(sorted(placement.errors))
