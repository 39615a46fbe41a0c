"""Whatever `validation_step` does, the callback must repair what the model was really given."""

import copy

import pytest
import pytorch_lightning as pl
import torch
from torch import nn

import lightning_repair as lr

from ..kit import Lit, indices, loader, noisy, right, trained, validate

X, Y = noisy(64)
SHIFTED = X * 3 + 10


def restore(x):
    return (x - 10) / 3


class Counting(nn.Module):
    """Counts the rows that the live model computes; copies count for themselves."""

    def __init__(self):
        super().__init__()
        self.rows = 0

    def forward(self, x):
        self.rows += len(x)
        return x


def module_with(step, forward=None):
    members = {"validation_step": lambda self, batch, batch_idx: step(self, *batch)}
    members |= {} if forward is None else {"forward": forward}
    return type("Module", (Lit,), members)(nn.Sequential(Counting(), trained()))


def check(module, given, *, forward_takes, passes=1, **options):
    callback = lr.RepairCallback(holdout=0, norm="l2", **options)
    validate(callback, module, loader(given.clone(), Y.clone()))
    assert module.model[0].rows == passes * len(X)
    wrong = ~right(trained(), X, Y)
    assert indices(callback, "repair") == wrong.nonzero()[:, 0].tolist()
    assert right(callback.result.model, forward_takes.clone(), Y)[wrong].all()
    assert not any("forward" in vars(part) or "_call_impl" in vars(part) for part in module.modules())


def wrecking(self, x, y):
    self(x).zero_()
    x.zero_()
    y.zero_()


@pytest.mark.parametrize(
    ("step", "given"),
    [
        (lambda self, x, y: self(x), X),
        (lambda self, x, y: self.forward(x), X),
        (lambda self, x, y: self(x=x), X),
        (lambda self, x, y: self.model(x), X),
        (lambda self, x, y: self.model.forward(x), X),
        (lambda self, x, y: self(restore(x)), SHIFTED),
        (lambda self, x, y: self.model(restore(x)), SHIFTED),
        (lambda self, x, y: self(x.sub_(10).div_(3)), SHIFTED),
        (lambda self, x, y: self(x.flatten(1)), X.reshape(-1, 2, 4)),
        (wrecking, X),
    ],
)
def test_validations_own_pass_is_reused(step, given):
    check(module_with(step), given, forward_takes=X)


def test_forward_that_adds_steps_round_the_part_that_validation_calls():
    module = module_with(lambda self, x, y: self.model(restore(x)), lambda self, x: self.model(restore(x)).softmax(1))
    check(module, SHIFTED, forward_takes=SHIFTED)


def test_forward_that_overwrites_its_input():
    module = module_with(lambda self, x, y: self(x), lambda self, x: self.model(x.sub_(10).div_(3)))
    check(module, SHIFTED, forward_takes=SHIFTED)


def test_a_module_with_in_place_activations():
    class Clipped(nn.Sequential):
        def forward(self, x):
            return super().forward(nn.functional.hardtanh(x, -99, 99, inplace=True))

    module = module_with(lambda self, x, y: nn.functional.cross_entropy(self(x), y))
    module.model[1] = Clipped(*trained())
    module.model[1][1].inplace = module.model[1][3].inplace = True
    check(module, X, forward_takes=X)


def test_scores_that_a_module_overwrites_after_its_loss():
    class WithLoss(nn.Sequential):
        def forward(self, x, labels=None):
            scores = super().forward(x)
            if labels is None:
                return scores
            return nn.functional.cross_entropy(scores, labels), nn.functional.hardtanh(scores, inplace=True)

    module = module_with(lambda self, x, y: self.model[1](self.model[0](x), labels=y)[0])
    module.model[1] = WithLoss(*trained())
    check(module, X, forward_takes=X)


def test_a_forward_pre_hook_is_applied_once():
    module = module_with(lambda self, x, y: self(x))
    module.register_forward_pre_hook(lambda _, args: restore(args[0]))
    check(module, SHIFTED, forward_takes=SHIFTED)


def test_on_after_batch_transfer():
    module = module_with(lambda self, x, y: self(x))
    type(module).on_after_batch_transfer = lambda self, batch, index: (restore(batch[0]), batch[1])
    check(module, SHIFTED, forward_takes=X)


@pytest.mark.parametrize(
    ("step", "passes"),
    [
        (lambda self, x, y: None, 1),
        (lambda self, x, y: self(x.flip(0)), 2),
        (lambda self, x, y: self.model(x.flip(0)), 2),
        (lambda self, x, y: torch.cat([self(half) for half in x.chunk(2)]), 2),
        (lambda self, x, y: self(-x) + self(x), 2),
        (lambda self, x, y: copy.deepcopy(self)(-x), 1),
    ],
)
def test_a_pass_that_is_not_the_batchs_is_not_taken_for_it(step, passes, recwarn):
    check(module_with(step), X, forward_takes=X, passes=passes)
    assert not [warning for warning in recwarn if "validation_step" in str(warning.message)]


def test_a_step_that_forward_cannot_reproduce_warns():
    module = module_with(lambda self, x, y: self.model(x * 2), lambda self, x: self.model(restore(x)))
    with pytest.warns(UserWarning, match="read_batch"):
        check(module, SHIFTED, forward_takes=SHIFTED, passes=2)


def test_the_users_reader_has_the_last_word():
    module = module_with(lambda self, x, y: self(x))
    check(module, SHIFTED, forward_takes=X, passes=2, read_batch=lambda batch: (restore(batch[0]), batch[1]))


def test_an_error_in_the_step_leaves_nothing_on_the_module():
    module = module_with(lambda self, x, y: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        validate(lr.RepairCallback(), module, loader(X, Y))
    assert not any("forward" in vars(part) for part in module.modules())


def test_a_part_named_as_the_submodule():
    class Bare(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = trained()

        def validation_step(self, batch, batch_idx):
            self.net(restore(batch[0]))

    module, callback = Bare(), lr.RepairCallback("4", submodule="net", holdout=0)
    validate(callback, module, loader(SHIFTED, Y))
    assert right(callback.result.patch.apply(module.net), X, Y)[~right(module.net, X, Y)].all()
