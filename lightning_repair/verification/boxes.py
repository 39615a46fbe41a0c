"""Verify boxes on a model: attack them with PGD, then prove the rest by branch and bound."""

import copy
import itertools
import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor, nn

from ..bounds.branch_and_bound import BranchAndBound
from ..bounds.network import BoundedNetwork
from ..bounds.pgd import PgdAttack
from ..bounds.relaxations import Interval
from ..bounds.rounding import inwards, outwards
from ..deadline import Deadline
from ..decoupling.model import DecoupledModel
from ..errors import OutOfTime, RepairError
from ..models.runner import Runner
from ..spec.boxes import Boxes
from ..spec.clauses import Clauses
from ..spec.constraints import Constraints, LogOdds
from ..tracing.program import Program
from .model_files import file_copies
from .points import TIME_LIMIT, CheckResult, check_alone

FEW_AXES = 8
"""Up to this many free inputs, input splitting was never slower than neuron splitting on random networks."""
SOME_AXES = 32  # Up to this many free inputs, both ways of splitting are tried.
# Subdomains for each box. The budget grows until all are decided, so that a hard box does not starve the others.
_FIRST_BUDGET = 64
_GROWTH = 8
# With no time limit, the search stops after computing about this many node values, which takes one core some minutes.
_INPUT_SPLIT_WORK = 4e9
_NEURON_SPLIT_WORK = 4e7
_SAMPLE_VALUES = 1 << 24  # The number of node values in the samples of one attack.
_MOST_SAMPLES = 16384
_SAMPLES_PER_ASCENT = 64  # Gradient ascent starts from one sample in this many.


class BoxVerifier:
    """Verifies one `Boxes`. The constructor refuses a model that cannot be bounded. Use it inside `exact_eval_mode`."""

    def __init__(self, runner: Runner, boxes: Boxes, constraints: Constraints, deadline: Deadline) -> None:
        if any(isinstance(module, DecoupledModel) for module in runner.model.modules()):
            raise RepairError(
                "Boxes cannot be bounded on a decoupled model. Repair with plain=True, or with the boxes in the "
                "specification."
            )
        self.runner, self.boxes, self.constraints, self.deadline = runner, boxes, constraints, deadline
        self.width = sum(self.network.widths)
        """How many values the network computes for one input."""
        dtype, device = self.program.dtype, self.program.device
        lower, upper = (side.reshape(len(boxes), -1).to(device) for side in (boxes.lower, boxes.upper))
        self.box, self.free_axes = Interval(*outwards(lower, upper, dtype)), (upper > lower).sum(1)
        clauses = Clauses.of(constraints, self.program.steps[-1].width)
        self.clauses = clauses.to(device)
        """The requirement as the user gave it. The attack's clauses differ by the tolerances that a proof needs."""
        needed = clauses.lenient(constraints, dtype)
        # A threshold other than a half is not a comparison of two outputs, so no tie is near it.
        if runner.has_output_activation and constraints.ranks_classes and not isinstance(constraints, LogOdds):
            in_file = bool(file_copies(runner.model))
            needed = _without_ties(needed, dtype, sigmoid=runner.output_activation == "sigmoid", in_file=in_file)
        inner_box = inwards(lower, upper, dtype)
        self.attack = PgdAttack(self._run, runner.chunk, needed.to(device), *inner_box, deadline.check)
        self.box_indices = torch.arange(len(boxes), device=device)

    @cached_property
    def program(self) -> Program:
        lower, upper, on_scores = self.boxes.lower, self.boxes.upper, self.boxes.requirement.on_scores
        examples = torch.stack([lower[0], upper[-1], lower[0].lerp(upper[0], 0.4)])
        return Program(self.runner.model, examples, scores=on_scores, what="Boxes", smooth=True)

    @cached_property
    def network(self) -> BoundedNetwork:
        return BoundedNetwork(self.program)

    def with_model(self, model: nn.Module) -> "BoxVerifier":
        """For the model with other weights, which is recorded afresh when it is first bounded."""
        other = copy.copy(self)
        for name in ("program", "network"):
            vars(other).pop(name, None)
        other.runner, other.attack = self.runner.with_model(model), replace(self.attack, run=other._run)
        return other

    def _run(self, points: Tensor) -> Tensor:
        scores, outputs = self.runner.both(points.reshape(-1, *self.boxes.lower.shape[1:]))
        return scores if self.boxes.requirement.on_scores else outputs

    def check_result(self) -> CheckResult:
        """Decide each box. One that is still open when the time is up is undecided."""
        violation = torch.full((len(self.boxes),), -torch.inf, dtype=torch.float64)
        failures: dict[int, Tensor] = {}

        def confirm(points: Tensor, spec_index: Tensor, found: Tensor) -> Tensor:
            for row in worst_of_each(found, spec_index, 1).tolist():
                if (box := int(spec_index[row])) not in failures:
                    example = points[row].view(self.boxes.lower.shape[1:]).clone()
                    worst, is_broken = check_alone(self.runner, self.constraints, example, box)
                    if is_broken:
                        failures[box], violation[box] = example, worst
            return self.box_indices[list(failures)]

        search, timed_out = BranchAndBound(self.network, self.box, self.attack, self.deadline, confirm), False
        try:
            points, spec_index, found = self.attack_boxes(self.box_indices, torch.Generator().manual_seed(0))
            refuted = confirm(points[found > 0], spec_index[found > 0], found[found > 0])
            self.prove(search, self.box_indices[~torch.isin(self.box_indices, refuted)])
        except OutOfTime:
            timed_out = True
        broken = ~search.proved.cpu()
        broken[list(failures)] = True
        open_boxes = [box for box in broken.nonzero()[:, 0].tolist() if box not in failures]
        undecided = {box: _why_undecided(search, box, timed_out) for box in open_boxes}
        return CheckResult(violation, broken, [failures[box] for box in sorted(failures)], undecided=undecided)

    def prove(self, search: BranchAndBound, boxes: Tensor, effort: float | None = None) -> None:
        """Search with growing budgets. `effort` is a fraction of the work that a search with no time limit may do."""
        effort = effort or (1.0 if self.deadline.remaining == math.inf else math.inf)
        suited_to = {True: self.free_axes <= SOME_AXES, False: self.free_axes > FEW_AXES}
        for budget in (float(_FIRST_BUDGET * _GROWTH**done) for done in itertools.count()):
            waiting = torch.zeros_like(search.proved)
            for split_inputs, suited in suited_to.items():
                some = boxes[suited[boxes] & ~search.proved[boxes] & ~search.closed[boxes]]
                if not len(some):
                    continue
                work = effort * (_INPUT_SPLIT_WORK if split_inputs else _NEURON_SPLIT_WORK)
                limit = max(_FIRST_BUDGET, work / self.width / len(some))
                is_alone = len(boxes) == 1 and not suited_to[not split_inputs][boxes].any()
                search.run(some, limit if is_alone else min(budget, limit), split_inputs=split_inputs)
                if budget < limit and not is_alone:
                    waiting[some] |= search.out_of_budget[some]
                else:
                    suited[some] = False
            if not len(boxes := self.box_indices[waiting & ~search.proved & ~search.closed]):
                return

    def samples(self, boxes: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Random inputs, box by box, and the box of each."""
        count = min(_MOST_SAMPLES, _SAMPLE_VALUES // self.width)
        # In many dimensions random samples all give about the same outputs, so few are drawn.
        count = count if self.free_axes[boxes].min() <= SOME_AXES else count // _SAMPLES_PER_ASCENT
        spec_index = boxes.repeat_interleave(max(4, count // len(boxes)))
        return self.attack.sample(spec_index, generator), spec_index

    def attack_boxes(self, boxes: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
        """The worst inputs that sampling and PGD find, with their boxes and their violations."""
        self.deadline.say("attacking the boxes")
        points, spec_index = self.samples(boxes, generator)
        each = max(4, len(points) // len(boxes) // _SAMPLES_PER_ASCENT)
        starts = worst_of_each(self.attack.violation(points, spec_index), spec_index, each)
        points, violation = self.attack.ascend(points[starts], spec_index[starts])
        return points, spec_index[starts], violation


def _why_undecided(search: BranchAndBound, box: int, timed_out: bool) -> str:
    """Why a box was neither proved nor refuted. A cause that more time would not remove comes first."""
    if search.at_border[box]:
        allowance = float(search.rounding_error[box])
        if not math.isfinite(allowance):
            return "its bounds overflow the model's precision"
        return f"the outputs come within rounding of the requirement's border (the allowance is {allowance:.2g})"
    if search.too_large[box]:
        return "the search ran out of memory for its subdomains"
    return TIME_LIMIT if timed_out else "the search reached the limit on work that applies when no time limit is set"


def worst_of_each(violation: Tensor, spec_index: Tensor, count: int) -> Tensor:
    """The indices of the `count` largest violations of each box."""
    order = violation.argsort(descending=True, stable=True)
    order = order[spec_index[order].argsort(stable=True)]
    grouped = spec_index[order]
    return order[torch.arange(len(order), device=order.device) - torch.searchsorted(grouped, grouped) < count]


def _without_ties(pairwise: Clauses, dtype: torch.dtype, *, sigmoid: bool, in_file: bool) -> Clauses:
    """Tighten pairwise logit margins, so that the top class is still ahead after a softmax or sigmoid has rounded."""
    numbers = torch.finfo(dtype)
    least = 16 * numbers.eps
    is_used = pairwise.limits < torch.inf
    limits = pairwise.limits.where(~is_used, pairwise.limits.clamp(max=-least * (64 if sigmoid else 1)))
    if not sigmoid:
        return replace(pairwise, limits=limits)
    # A sigmoid's slope at a high score `s` is about `exp(-s)`, and at a very low one its value underflows.
    highest, lowest = (-limits.clamp(min=-1) / least).log(), torch.full_like(limits, -math.log(numbers.tiny) - 4)
    lowest = highest if in_file else lowest  # onnxruntime's sigmoid is no more exact near 0 than near 1.
    indices, weights = pairwise.indices.repeat(1, 3, 1, 1), pairwise.weights
    weights = torch.cat([weights, weights.clamp(min=0), weights.clamp(max=0)], 1)
    limits = torch.cat([limits, highest.where(is_used, torch.inf), lowest.where(is_used, torch.inf)], 1)
    return Clauses(indices, weights, limits, pairwise.outputs)
