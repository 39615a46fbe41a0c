"""Fine-tuning baselines: the paper's FT and MFT, and fine-tuning that replays the reference inputs."""

import copy
import time
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

import lightning_repair as lr
from experiments.methods import Outcome, reference_of
from experiments.sampling import uniform
from experiments.tasks import Task, outputs, predictions


@dataclass(frozen=True, kw_only=True)
class Sgd:
    """`temperature` divides the outputs before the softmax, for a network whose scores differ very little."""

    learning_rate: float
    batch_size: int
    momentum: float = 0.0
    temperature: float = 1.0
    epochs: int = 1_000


@dataclass(frozen=True)
class Examples:
    """Finitely many points of a specification, each with a class to train towards and a mask of those allowed."""

    inputs: Tensor
    labels: Tensor
    allowed: Tensor

    def take(self, index: Tensor) -> "Examples":
        return Examples(self.inputs[index], self.labels[index], self.allowed[index])

    def accuracy(self, model: nn.Module) -> float:
        return self.allowed.gather(1, predictions(model, self.inputs)[:, None]).double().mean().item()


def fine_tune(task: Task, *, sgd: Sgd, replay: bool, time_limit: float | None, seed: int) -> Outcome:
    """FT: train every parameter until all examples are right.

    With `replay`, each step also pulls a batch of reference inputs towards the original's output distribution. That
    is the information that provable repair has: inputs, but no labels.
    """
    generator = torch.Generator().manual_seed(seed)
    examples = draw_examples(task, generator)
    started = time.monotonic()
    model = copy.deepcopy(task.model).requires_grad_(True)
    if replay:
        reference = reference_of(task)
        targets = (outputs(task.model, reference) / sgd.temperature).softmax(1)

    def forgetting() -> Tensor | float:
        if not replay:
            return 0.0
        batch = torch.randint(len(reference), (sgd.batch_size,), generator=generator)
        return functional.cross_entropy(model(reference[batch]) / sgd.temperature, targets[batch])

    deadline = started + (torch.inf if time_limit is None else time_limit)
    status, epochs = _train(
        model, examples, sgd, forgetting, lambda: examples.accuracy(model) == 1, deadline, generator
    )
    return _outcome(model, examples, status, epochs, started)


def modified_fine_tune(task: Task, *, layer: str, sgd: Sgd, time_limit: float | None, seed: int) -> Outcome:
    """MFT: train one layer, penalise its change, and stop when accuracy on a quarter of the examples drops.

    The penalty is ℓ2 plus ℓ∞, as in the authors' code. The paper's text says ℓ0, which has no gradient.
    """
    generator = torch.Generator().manual_seed(seed)
    examples = draw_examples(task, generator)
    started = time.monotonic()
    order = torch.randperm(len(examples.labels), generator=generator)
    holdout, training = (examples.take(part) for part in order.tensor_split([max(1, len(order) // 4)]))
    model = copy.deepcopy(task.model).requires_grad_(False)
    tuned = [weight for name, weight in model.named_parameters() if f"{name}.".startswith(f"{layer}.")]
    if not tuned:
        raise lr.RepairError(f"No layer '{layer}' to fine-tune. Layers with weights: {', '.join(lr.layers(model))}.")
    originals = [weight.requires_grad_(True).detach().clone() for weight in tuned]
    history = [-1.0]

    def penalty() -> Tensor:
        changes = [(weight - original).flatten() for weight, original in zip(tuned, originals, strict=True)]
        return torch.stack([change.norm() + change.abs().max() for change in changes]).sum()

    def finished() -> bool:
        history.append(holdout.accuracy(model))
        return history[-1] < history[-2] or training.accuracy(model) == 1

    deadline = started + (torch.inf if time_limit is None else time_limit)
    status, epochs = _train(model, training, sgd, penalty, finished, deadline, generator)
    return _outcome(model, examples, status, epochs, started)


def draw_examples(task: Task, generator: torch.Generator) -> Examples:
    """The repair points; on segments and polygons, as many uniform samples as there are key points.

    Where several classes are allowed, the label is the one that the original model prefers, as in the paper.
    """
    spec = task.spec
    if isinstance(spec, lr.Points):
        inputs, spec_index = spec.inputs, torch.arange(len(spec))
    else:
        polytopes = torch.stack([spec.starts, spec.ends], 1) if isinstance(spec, lr.Segments) else spec.vertices
        # A cut adds two ends to a segment's pieces, and four vertices to a polygon's.
        added = (2 if isinstance(spec, lr.Segments) else 4) * (lr.count_regions(task.model, spec) - len(spec))
        spec_index = (torch.arange(sum(map(len, polytopes)) + added) % len(spec)).sort().values
        counts = spec_index.bincount().tolist()
        inputs = torch.cat([uniform(each, count, generator) for each, count in zip(polytopes, counts, strict=True)])
    scores = outputs(task.model, inputs)
    allowed = _allowed(spec.requirement, len(spec), scores.shape[1])[spec_index]
    return Examples(inputs, scores.masked_fill(~allowed, -torch.inf).argmax(1), allowed)


def _allowed(requirement: object, count: int, classes: int) -> Tensor:
    if isinstance(requirement, lr.Labels):
        return functional.one_hot(requirement.labels, classes).bool().expand(count, classes)
    if isinstance(requirement, lr.AnyLabel):
        allowed = requirement.allowed
        mask = allowed if allowed.dtype == torch.bool else functional.one_hot(allowed, classes).any(-2)
        return mask.expand(count, classes)
    raise lr.RepairError(f"The baselines cannot train towards {type(requirement).__name__}. Use Labels or AnyLabel.")


def _train(
    model: nn.Module,
    examples: Examples,
    sgd: Sgd,
    extra_loss: Callable[[], Tensor | float],
    finished: Callable[[], bool],
    deadline: float,
    generator: torch.Generator,
) -> tuple[str, int]:
    """Why training ended, and after how many whole epochs. The model stays in eval mode, as it does in a repair."""
    trained = [weight for weight in model.parameters() if weight.requires_grad]
    optimizer = torch.optim.SGD(trained, lr=sgd.learning_rate, momentum=sgd.momentum)
    epoch = 0
    while not finished():
        if epoch == sgd.epochs:
            return "out of epochs", epoch
        for batch in torch.randperm(len(examples.labels), generator=generator).split(sgd.batch_size):
            if time.monotonic() > deadline:
                return "timed out", epoch
            scores = model(examples.inputs[batch]) / sgd.temperature
            loss = functional.cross_entropy(scores, examples.labels[batch]) + extra_loss()
            if not loss.isfinite():
                return "diverged", epoch
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        epoch += 1
    return "stopped", epoch


def _outcome(model: nn.Module, examples: Examples, status: str, epochs: int, started: float) -> Outcome:
    metrics = {"time/total": time.monotonic() - started, "count/epochs": epochs, "count/samples": len(examples.labels)}
    message = f"Training ended after {epochs} whole epochs."
    if status == "diverged":
        return Outcome(status=status, message=message, model=None, metrics=metrics)
    metrics["samples/efficacy"] = examples.accuracy(model)
    return Outcome(status=status, message=message, model=model, metrics=metrics)
