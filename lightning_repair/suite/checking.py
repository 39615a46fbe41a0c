"""Check a model against cases, and say for each failing one what came out."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..core.deploy import check_deployed
from ..deadline import Deadline
from ..errors import RepairError, listed
from ..language.generation import generate
from ..models.calling import main_output
from ..models.copying import isolated_eval_mode, working_copy
from ..models.devices import cpu_by_default
from ..models.runner import Runner
from ..spec.batches import concatenate, map_tensors, take, tensors
from ..spec.points import Points
from ..spec.properties import inputs_of
from ..verification.evaluator import Evaluator
from ..verification.verify import Report, verify
from .arrays import CaseArrays, Faults, chunks
from .cases import REGIONS, Case, spell_numbers
from .loading import CaseLoader
from .report import PADDING_NOTE, SuiteReport


@cpu_by_default()
def check_cases(model: Any, cases: Sequence[Case], loader: CaseLoader, deploy: Any, limit: float | None) -> SuiteReport:
    """Cases are loaded a batch at a time, unless `deploy` needs them all for one export."""
    if not isinstance(model, nn.Module) and (deploy is not None or not callable(model)):
        raise RepairError(f"The model is a {type(model).__name__}. Pass a torch.nn.Module.")
    arrays, deadline, groups = loader.arrays, Deadline(limit), list(loader.batches(chunks(cases)))
    faults: Faults = {}
    notes = [PADDING_NOTE] * loader.texts_alone
    properties = []
    for group in groups:
        prop = loader.of_group(group, 0.0)
        properties += [prop] * (deploy is not None)
        try:
            if not isinstance(model, nn.Module):
                faults |= _check_function(model, group, prop, arrays)
                continue
            left = limit and max(0.0, deadline.remaining) if group[0].kind in REGIONS else None
            report = verify(model, prop, time_limit=left)
        except RepairError as error:
            raise _naming(error, model, group, prop, arrays) from error
        notes += report.notes
        faults |= {group[index].id: (None, report.reasons.get(index, "")) for index in report.undecided}
        faults |= _explained(model, group, prop, report, arrays) if report.failing else {}
    if deploy is not None:
        deployed, order = check_deployed(model, properties, deploy), [case for group in groups for case in group]
        notes += deployed.notes
        for index, failure in deployed.failing.items():
            case, output = order[index], failure.output
            actual = "another answer" if output is None else arrays.spell(case, _numbers(output), "unknown")
            faults.setdefault(case.id, (False, f"{actual} {failure.where}"))
    return SuiteReport(arrays.results(cases, faults), notes=tuple(dict.fromkeys(notes)))


def _naming(error: RepairError, model: Any, cases: Sequence[Case], prop: Any, arrays: CaseArrays) -> RepairError:
    """The error with the ids of the cases that it is about. A label that is out of range is traced to its case."""
    if "out of range" in str(error) and isinstance(model, nn.Module) and cases[0].labels:
        with isolated_eval_mode():
            arrays.check_range(cases, max(2, *Runner(working_copy(model), inputs_of(prop)).output_shape))
    return RepairError(f"{error} (In the cases {listed([repr(case.id) for case in cases], 3)}.)")


def _explained(model: nn.Module, cases: Sequence[Case], prop: Any, report: Report, arrays: CaseArrays) -> Faults:
    failing = [cases[index] for index in report.failing]
    with isolated_eval_mode():
        model = working_copy(model)
        if cases[0].kind == "prompt":
            return {cases[index].id: (False, _completion(model, prop, index)) for index in report.failing}
        if report.positions:
            wrong: dict[int, list[Any]] = {index: [] for index in report.failing}
            for index, *position in report.positions:
                wrong[index].append(tuple(position) if len(position) > 1 else position[0])
            return {cases[index].id: (False, f"another class at {listed(at)}") for index, at in wrong.items()}
        inputs = concatenate([map_tensors(lambda t: t[None], one) for one in report.counterexamples])
        runner = Runner(model, inputs)
        outputs = runner.outputs(inputs, scores=False)
    places = [f" at {spell_numbers(_numbers(x))}" for x in inputs] if cases[0].kind in REGIONS else [""] * len(failing)
    rows = zip(failing, outputs.detach().cpu().double().numpy(), places, strict=False)
    return {case.id: (False, arrays.spell(case, row, runner.tail) + place) for case, row, place in rows}


def _completion(model: nn.Module, prompts: Any, index: int) -> str:
    target = prompts.target_tokens[index]
    said = generate(model, prompts.tokenizer, prompts.prompt_tokens[index], len(target))
    return repr(prompts.decode(said)) + ", but not by the margin or not after every prefix" * (said == target)


def _check_function(run: Callable[..., Any], cases: Sequence[Case], prop: Any, arrays: CaseArrays) -> Faults:
    """Run each input alone, and all in one batch. A function does not show whether its outputs are probabilities."""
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
    together = outputs_of(inputs) if len(cases) > 1 else None
    alone = [outputs_of(take(inputs, slice(n, n + 1))) for n in range(len(cases))]
    shape = alone[0].shape[1:] if together is None else together.shape[1:]
    faults: Faults = {}
    for outputs in (torch.stack([output.reshape(shape) for output in alone]), *[together] * (together is not None)):
        assert outputs is not None
        is_yes_or_no = shape.numel() == 1 or cases[0].requirement in ("multilabel", "present")
        needs_logits = prop.requirement.on_scores and (
            is_yes_or_no or {"margin", "threshold"} & cases[0].expected.keys()
        )
        if not outputs.is_floating_point() or (needs_logits and bool(((outputs >= 0) & (outputs <= 1)).all())):
            raise RepairError(
                "The function returns classes, or scores from 0 to 1 that could be logits or probabilities. "
                "Pass the module, and give its export as deploy=."
            )
        for index in (~Evaluator().evaluate(prop.requirement, outputs).holds.all(1)).nonzero()[:, 0].tolist():
            faults.setdefault(cases[index].id, (False, arrays.spell(cases[index], _numbers(outputs[index]), None)))
    return faults


def _numbers(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().flatten().numpy()
