"""Check a model against cases, and say for each failing one what came out."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..core.deploy import check_deployed
from ..deadline import Deadline
from ..errors import NOT_A_PROOF, RepairError, listed
from ..language.generation import generate
from ..models.allclose import agree
from ..models.calling import main_output
from ..models.copying import isolated_eval_mode, working_copy
from ..models.devices import cpu_by_default
from ..models.runner import Runner
from ..spec.batches import concatenate, map_tensors, take, tensors
from ..spec.points import Points
from ..spec.properties import inputs_of, is_region
from ..verification.evaluator import Evaluator
from ..verification.verify import Report, verify
from .arrays import CaseArrays, Failures, chunks
from .cases import Case, format_numbers
from .loading import CaseLoader
from .report import PADDING_NOTE, SuiteReport

_TOO_NARROW = "a wrong output between inputs of the model's precision"
_SAME = 1e-4  # the fraction of the largest output within which two runs differ only by floating-point rounding


@cpu_by_default()
def check_cases(model: Any, cases: Sequence[Case], loader: CaseLoader, deploy: Any, limit: float | None) -> SuiteReport:
    """Cases are loaded a batch at a time, unless `deploy` needs them all for one export."""
    if not isinstance(model, nn.Module) and (deploy is not None or not callable(model)):
        raise RepairError(f"The model is a {type(model).__name__}. Pass a torch.nn.Module.")
    deadline, groups = Deadline(limit), list(loader.batches(chunks(cases)))
    failures, notes, properties = Failures(), [PADDING_NOTE] * loader.texts_alone, []
    for group in groups:
        prop = loader.of_group(group, 0.0)
        properties += [prop] * (deploy is not None)
        try:
            if not isinstance(model, nn.Module):
                failures |= _check_function(model, group, prop, loader, notes)
                continue
            report = verify(model, prop, time_limit=limit and max(0.0, deadline.remaining) if is_region(prop) else None)
        except RepairError as error:
            raise _with_ids(error, model, group, prop, loader) from error
        notes += report.notes
        failures |= {group[index].id: (None, report.reasons.get(index, "")) for index in report.undecided}
        for index, actual in zip(report.failing, _actual(model, group, prop, report, loader), strict=True):
            failures[group[index].id] = False, actual
    if deploy is not None:
        deployed, order = check_deployed(model, properties, deploy), [case for group in groups for case in group]
        notes += deployed.notes
        for index, failure in deployed.failing.items():
            case, output = order[index], failure.output
            actual = "another answer" if output is None else loader.describe(case, _numbers(output), "unknown")
            failures.setdefault(case.id, (False, f"{actual} {failure.where}"))
    return SuiteReport(loader.results(cases, failures), loader.folder.path.name, tuple(dict.fromkeys(notes)))


def _with_ids(error: RepairError, model: Any, cases: Sequence[Case], prop: Any, arrays: CaseArrays) -> RepairError:
    """The error with the ids of the cases that it is about. A label that is out of range is traced to its case."""
    if "out of range" in str(error) and isinstance(model, nn.Module) and cases[0].labels:
        with isolated_eval_mode():
            arrays.check_range(cases, max(2, *Runner(working_copy(model), inputs_of(prop)).output_shape))
    return RepairError(f"{error} (In the cases {listed([repr(case.id) for case in cases], 3)}.)")


def _actual(model: nn.Module, cases: Sequence[Case], prop: Any, report: Report, arrays: CaseArrays) -> list[str]:
    """What came out, in words, for each failing case."""
    if not report.failing:
        return []
    if report.positions and cases[0].kind != "prompt":
        wrong: dict[int, list[Any]] = {index: [] for index in report.failing}
        for index, *position in report.positions:
            wrong[index].append(tuple(position) if len(position) > 1 else position[0])
        return [f"another class at {listed(positions)}" for positions in wrong.values()]
    if len(report.counterexamples) < len(report.failing):  # A region may fail only between two floating-point inputs.
        texts = []
        for index in report.failing:  # Each is verified alone, to tell which the counterexamples belong to.
            alone = verify(model, one := prop.take([index]))
            texts += _actual(model, [cases[index]], one, alone, arrays) if len(alone.counterexamples) else [_TOO_NARROW]
        return texts
    with isolated_eval_mode():
        model = working_copy(model)
        if cases[0].kind == "prompt":
            return [_completion(model, prop, index) for index in report.failing]
        inputs = concatenate([map_tensors(lambda t: t[None], one) for one in report.counterexamples])
        runner = Runner(model, inputs)
        outputs = map(_numbers, runner.outputs(inputs, scores=False))
    texts = [
        arrays.describe(cases[n], row, runner.output_activation) for n, row in zip(report.failing, outputs, strict=True)
    ]
    if not is_region(prop):
        return texts
    return [f"{text} at {format_numbers(_numbers(point))}" for text, point in zip(texts, inputs, strict=True)]


def _completion(model: nn.Module, prompts: Any, index: int) -> str:
    target = prompts.target_tokens[index]
    said = generate(model, prompts.tokenizer, prompts.prompt_tokens[index], len(target))
    return repr(prompts.decode(said)) + ", but not by the margin or not after every prefix" * (said == target)


def _check_function(
    run: Callable[..., Any], cases: Sequence[Case], prop: Any, arrays: CaseArrays, notes: list[str]
) -> Failures:
    """Run each input alone, and all in one batch. If the two runs differ, that is added to the `notes`."""
    if not isinstance(prop, Points):
        raise RepairError(f"{type(prop).__name__} need the module itself, and a function can only be run. Pass it.")
    inputs = prop.inputs

    def outputs_of(batch: Any) -> Tensor:
        with torch.no_grad():
            found = run(**batch) if isinstance(batch, dict) else run(*batch) if isinstance(batch, tuple) else run(batch)
        found = found[0] if isinstance(found, list | tuple) else found
        return (torch.from_numpy(np.array(found)) if isinstance(found, np.ndarray) else main_output(found)).cpu()

    if any(tensor.dtype == torch.float64 for tensor in tensors(inputs)):
        narrowed = map_tensors(lambda t: t.float() if t.dtype == torch.float64 else t, inputs)
        with suppress(Exception):  # Rows and NumPy arrays are float64, and most functions take float32.
            outputs_of(take(narrowed, slice(1)))
            inputs = narrowed
    together = outputs_of(inputs)
    runs = [together if together.shape[:1] == (len(cases),) else together.reshape(len(cases), -1)]
    if len(cases) > 1:
        alone = [outputs_of(take(inputs, slice(n, n + 1))).reshape(runs[0].shape[1:]) for n in range(len(cases))]
        runs.insert(0, torch.stack(alone))
    is_yes_or_no = runs[0][0].numel() == 1 or cases[0].requirement in ("multilabel", "present")
    needs_logits = prop.requirement.on_scores and (is_yes_or_no or {"margin", "threshold"} & cases[0].expected.keys())
    failures = Failures()
    for outputs in runs:
        if not outputs.is_floating_point() or (needs_logits and bool(((outputs >= 0) & (outputs <= 1)).all())):
            raise RepairError(
                "The function returns classes, or scores from 0 to 1 that could be logits or probabilities. "
                "Pass the module, and give its export as deploy=."
            )
        for index in (~Evaluator().evaluate(prop.requirement, outputs).holds.all(1)).nonzero()[:, 0].tolist():
            failures.setdefault(cases[index].id, (False, arrays.describe(cases[index], _numbers(outputs[index]), None)))
    notes += [NOT_A_PROOF] * (not agree(runs[0], runs[-1], max(_SAME, 4 * torch.finfo(runs[0].dtype).eps)))
    return failures


def _numbers(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().flatten().numpy()
