"""TF32 is off inside a repair, and PyTorch's switches then behave as if there had been none."""

import multiprocessing

import pytest
import torch
from torch import nn

import lightning_repair as lr

pytestmark = [
    pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9"),
    pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork"),
]
SETTINGS = [
    "pass",
    "torch.set_float32_matmul_precision('high')",
    "torch.backends.cuda.matmul.allow_tf32 = True",
    "torch.backends.cudnn.allow_tf32 = False",
    "torch.backends.cudnn.conv.fp32_precision = 'ieee'",
    "torch.backends.fp32_precision = 'tf32'",
    "torch.backends.cudnn.fp32_precision = 'ieee'",
]


def kernels():
    backends = torch.backends
    return [
        s.fp32_precision
        for s in (backends.cudnn.conv, backends.cudnn.rnn, backends.cuda.matmul, backends.mkldnn.matmul)
    ]


def older_switches():
    for getter in (lambda: torch.backends.cudnn.allow_tf32, torch.get_float32_matmul_precision):
        try:
            yield getter()
        except RuntimeError:
            yield "raises"


class WithoutCudnn(nn.Linear):
    def forward(self, x):
        with torch.backends.cudnn.flags(enabled=False):
            return super().forward(x)


def observe(setting, kind, repairs):
    """The switches afterwards, and how they follow the general one. Some changes last as long as the process."""
    exec(setting)
    model, inside = kind(2, 2), set()
    model(torch.ones(1, 2))
    model.register_forward_hook(lambda *_: inside.update(kernels()))
    if repairs:
        assert lr.repair(model, lr.Points(torch.ones(1, 2), lr.Bounds(5.0)), norm="l2").model is not None
        assert inside <= {"ieee", "none"}
    after = [*kernels(), *older_switches()]
    torch.backends.fp32_precision = "ieee"
    return after, kernels()


@pytest.mark.parametrize(("setting", "kind"), [*((each, nn.Linear) for each in SETTINGS), ("pass", WithoutCudnn)])
def test_a_repair_leaves_no_trace(setting, kind):
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        assert pool.apply(observe, (setting, kind, True)) == pool.apply(observe, (setting, kind, False))
