"""Copies never reach back to the user's model: not through a function, not through borrowed storage."""

import copy
import functools
import types
import weakref

import pytest
import torch
from torch import nn

import lightning_repair as lr
from lightning_repair.models.calling import call
from lightning_repair.models.copying import exact_eval_mode, private_copy, working_copy
from lightning_repair.models.weight_sharing import own_weights

from .simulated_device import simulated


class Calling(nn.Module):
    def __init__(self, wrap):
        super().__init__()
        self.block = nn.Sequential(nn.Linear(4, 12), nn.BatchNorm1d(12), nn.ReLU())
        self.head = nn.Linear(12, 3)
        self.held = wrap(self.block)

    def forward(self, x):
        held = self.held
        while not callable(held):
            held = held[0]
        return self.head(held(x))


def closing_over(held, get=lambda held: held):
    return lambda x: get(held)(x)


def through_globals(block):
    return eval("lambda x: inner(x)", space := {"block": block}), space.update(inner=eval("lambda x: block(x)", space))


WRAPS = {
    "bound method": lambda block: closing_over(block.forward),
    "closure in a list": lambda block: [closing_over(block)],
    "closure in a dict of tuples": lambda block: {0: (closing_over(block),)},
    "list in a closure": lambda block: closing_over([{"b": block}], lambda held: held[0]["b"]),
    "closure in a closure": lambda block: closing_over(closing_over(block)),
    "closure in a partial": lambda block: functools.partial(lambda f, x: f(x), closing_over(block)),
    "partial in a closure": lambda block: closing_over(functools.partial(nn.Sequential.forward, block)),
    "closure as a method": lambda block: types.MethodType(lambda self, x: block(x), nn.Identity()),
    "default": lambda block: lambda x, block=block: block(x),
    "keyword default": lambda block: lambda x, *, run=block.forward: run(x),
    "weak reference": lambda block: closing_over(weakref.ref(block), lambda held: held()),
    "global": through_globals,
}


def assert_untouched(model, before):
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert all(module.training for module in model.modules())


@pytest.mark.parametrize("wrap", WRAPS)
def test_functions_follow_the_copy(wrap):
    torch.manual_seed(0)
    model, inputs, labels = Calling(WRAPS[wrap]), torch.randn(4, 4), torch.tensor([0, 1, 2, 0])
    before = copy.deepcopy(model.state_dict())
    result = lr.repair(model, lr.Points(inputs, lr.Labels(labels)), "block.0", solver="highs")
    assert_untouched(model, before)
    nn.init.zeros_(model.block[0].weight)
    assert torch.equal(result.model(inputs).argmax(1), labels)


def test_what_cannot_be_rebound_is_refused_before_it_runs():
    model = Calling(lambda block: closing_over(types.SimpleNamespace(block=block), lambda held: held.block))
    before = copy.deepcopy(model.state_dict())
    for run in lr.repair, lr.verify:
        with pytest.raises(lr.RepairError, match=r"still uses 'block\.0\.weight' of the original"):
            run(model, lr.Points(torch.randn(4, 4), lr.Labels(0)))
    assert_untouched(model, before)


def test_a_deepcopy_that_shares_weights_is_refused():
    class Frozen(nn.Linear):
        def __deepcopy__(self, memo):
            return self

    with pytest.raises(lr.RepairError, match=r"shares '0\.weight'"):
        private_copy(nn.Sequential(Frozen(2, 2)))


class Writing(nn.Linear):
    def __init__(self, write):
        super().__init__(128, 128)
        self.write, self.calls = write, 0

    def forward(self, x):
        self.calls += 1
        early = self.weight.data.T
        if self.calls > 1:
            self.write(self.weight)
        return x @ early + super().forward(x)


@pytest.mark.parametrize(
    "write",
    [
        lambda w: w.mul_(2),
        lambda w: w.data.clamp_(-0.01, 0.01),
        lambda w: w[3:5].zero_(),
        lambda w: torch.neg(w, out=w.data),
        lambda w: torch._foreach_add_([w], 1.0),
        lambda w: nn.functional.embedding(torch.arange(4), w, max_norm=0.1),
    ],
)
def test_a_forward_that_writes_to_a_borrowed_weight_gets_its_own(write):
    torch.manual_seed(0)
    model, inputs = Writing(write), torch.randn(2, 128)
    before, working, private = copy.deepcopy(model.state_dict()), working_copy(model), private_copy(model)
    with exact_eval_mode():
        for calls in range(3):
            assert (working.weight.data_ptr() == model.weight.data_ptr()) == (calls < 2)
            torch.testing.assert_close(call(working, inputs), private(inputs))
    assert_untouched(model, before)


def test_owned_weights_stay_when_training_goes_on():
    model = nn.Sequential(nn.Linear(128, 128), nn.Linear(128, 128))
    working, before = working_copy(working_copy(model)), copy.deepcopy(model.state_dict())
    own_weights(working, ["1.weight"])
    assert [a.weight.data_ptr() == b.weight.data_ptr() for a, b in zip(model, working, strict=True)] == [True, False]
    kept = private_copy(working), own_weights(working)
    for weight in model.parameters():
        nn.init.zeros_(weight)
    for each in kept:
        torch.testing.assert_close(each.state_dict(), before, rtol=0, atol=0)


def test_a_device_without_float64_is_left_for_the_cpu():
    with simulated("mps") as device:
        model = nn.Linear(2, 2).to(device)
        assert (working_copy(model).weight.device.type, model.weight.device) == ("cpu", device)
