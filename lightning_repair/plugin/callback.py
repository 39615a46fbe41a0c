"""`RepairCallback`, whose hooks capture a validation, decide whether to repair, run the round and log it."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, SupportsIndex, cast

from torch import Tensor, nn

from ..core.result import Result
from ..decoupling.layers import LayerChoice
from ..errors import RepairError
from ..pipeline.buffers import group_by_shape, joined_inputs, joined_labels
from ..pipeline.config import Hooks, RepairConfig
from ..pipeline.outcome import Memory
from ..pipeline.run import Strategy
from ..pipeline.strategies.drop_conflicts import DropConflicts
from ..pipeline.strategies.fine_tuning import failing_cases
from ..pipeline.strategies.summary import cases_failing
from ..pipeline.tasks import Task
from ..spec.batches import Batch
from ..spec.points import Points
from ..spec.properties import NamedSpecification, for_model, properties_of
from ..spec.requirements import DEFAULT_MARGIN, Requirement
from ..suite.suite import Suite
from .capture.target import RepairTarget
from .trainer.compat import Callback
from .trainer.distributed import from_all, from_first
from .trainer.files import PATCH, RunFiles, check_folder
from .trainer.logging import Reporter
from .trainer.preflight import check_applies_to_forward, check_layer_names, check_trainer
from .trainer.rank_zero import failed_round, shared_round
from .trainer.state import Round, State
from .trainer.validations import Validations, same_random_state
from .trainer.weight_guard import WeightGuard
from .trainer.weights import after_every_train_end, as_validated, checksums

_PICKLED_AS_DICTS = {"settings": RepairConfig, "_hooks": Hooks, "_task": Task}
_NOT_ON_TEST = (
    "trainer.test repairs nothing, since data that a repair was fitted to could no longer measure it. It tests the "
    "module as it is. To test a repair, pass result.model; to repair on this data, use trainer.validate."
)


class _Run(NamedTuple):
    """The objects that last for one call of `fit`, `validate` or `test`."""

    target: RepairTarget
    validations: Validations
    guard: WeightGuard
    reporter: Reporter


class RepairCallback(Callback):
    """Captures the validation inputs that fail, repairs them when validation ends, and logs what that cost.

    The outcome is in `result`. The module being trained is never changed, unless `apply` is set.
    docs/callback.md describes each argument.

    Args:
        layer, norm, solver, plain, max_change, time_limit, keep: As for `repair`. The time limit covers a round.
        reference: True for the passing inputs that are not held out, False for none, or inputs of your own.
        spec: A specification, a `Suite` or a suite's path, which every repair satisfies beside the failures.
        submodule: The name of the submodule to repair, if not the whole LightningModule.
        task, margin, tolerance, ignore_index: What the labels mean.
        read_batch, read_output, requirement, is_failure, identify: Your own steps. A subclass may define methods
            with these names instead.
        holdout, roles: Which samples a repair is fitted to, and which measure it.
        when, every_n_validations, min_failures: When to repair.
        max_failures, max_samples, max_bytes: Bounds on what is captured.
        apply: Write each accepted repair into the live module.
        max_drawdown: Reject a repair that loses more than this fraction of a selection split.
        dirpath: A folder to save the latest patch in.
        name: The prefix of the logged names.
    """

    def __init__(
        self,
        layer: LayerChoice = None,
        *,
        norm: str = "l1",
        solver: Any = "auto",
        plain: bool = False,
        max_change: float | None = None,
        time_limit: float | None = 600.0,
        reference: Any = True,
        keep: Any = None,
        spec: Any = None,
        submodule: str | None = None,
        task: str = "auto",
        margin: float = DEFAULT_MARGIN,
        tolerance: float | None = None,
        ignore_index: int | None = -100,
        read_batch: Callable[[Any], tuple[Any, Any]] | None = None,
        read_output: Callable[[Any], Tensor] | None = None,
        requirement: Callable[[Tensor], Requirement] | None = None,
        is_failure: Callable[[Tensor, Tensor], Tensor] | None = None,
        identify: Callable[[Any], Any] | None = None,
        holdout: float = 0.25,
        roles: Sequence[str] | Mapping[Any, str] | None = None,
        when: str = "validation",
        every_n_validations: int = 1,
        min_failures: int = 0,
        max_failures: int = 1000,
        max_samples: int = 5000,
        max_bytes: int = 2**30,
        apply: bool = False,
        max_drawdown: float | None = None,
        dirpath: str | os.PathLike[str] | None = None,
        name: str = "repair",
    ) -> None:
        given: dict[str, Any] = locals() | {"spec": (), "dirpath": as_text(dirpath)}
        self.settings = RepairConfig(
            **{each.name: given[each.name] for each in fields(RepairConfig) if each.name in given}
        )
        hooks = {each.name: given[each.name] for each in fields(Hooks)}
        self._hooks = Hooks(**{hook: getattr(self, hook, None) if own is None else own for hook, own in hooks.items()})
        self._task = Task(kind=task, margin=margin, tolerance=tolerance, ignore_index=ignore_index)
        self._spec = as_text(spec)
        if not isinstance(self._spec, str | NamedSpecification | None):
            properties_of(spec)  # This refuses a bad argument at once. A suite is read only when a run starts.
        self.patch_path: Path | None = None
        """The latest patch that was saved in `dirpath`."""
        self._state, self._prefix, self._stage = State(), name, "fit"
        self._due = self._has_met_test = self._has_trained = False
        self._files: RunFiles | None = None
        self._run: _Run | None = None

    @property
    def result(self) -> Result | None:
        """The latest result. Rounds with nothing to repair leave it as it is."""
        return self._state.result

    @property
    def round(self) -> Round | None:
        """The latest round: its outcome, explanation, metrics, dropped failures and measured sets."""
        return self._state.round

    @property
    def metrics(self) -> dict[str, float]:
        """The latest round's metrics under their logged names."""
        return {} if self.round is None else {f"{self._prefix}/{n}": value for n, value in self.round.metrics.items()}

    @property
    def failures(self) -> list[Points]:
        """The failures that the latest round captured, held out or not. `suite.add(callback)` stores these."""
        if self.round is None or (task := self.round.task) is None:
            raise RepairError(
                "This callback holds no captured inputs. Run validate with it first, on one device, and on batches "
                "that can be cut into samples."
            )
        if left_out := int(self.round.metrics.get("left_out", 0)):
            warnings.warn(f"At least {left_out:,} failures did not fit max_failures or max_bytes.", stacklevel=2)
        groups = group_by_shape(self.round.failures)
        return [Points(joined_inputs(each), task.requirement(joined_labels(each), self._hooks)) for each in groups]

    def request(self) -> None:
        """Repair at the end of the next validation to start, whatever the schedule. One process's request is enough."""
        self._state.requested = True

    # Capture

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._end_run()
        self._stage, self._files, self._has_trained = getattr(stage, "value", stage), None, False
        if stage in ("fit", "validate"):
            peers = [callback for callback in trainer.callbacks if isinstance(callback, RepairCallback)]
            check_trainer(trainer, type(self).__name__, [peer.settings for peer in peers])
            check_folder(None if self.settings.dirpath is None else self._folder(trainer))
            number = [peer for peer in peers if peer.settings.name == self.settings.name].index(self)
            self._prefix = f"{self.settings.name}_{number + 1}" if number else self.settings.name

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        self._current(trainer)

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        reporter, self._has_trained = self._current(trainer).reporter, True
        reporter.withdraw()
        if not trainer.enable_validation or not sum(trainer.num_val_batches):
            reporter.warn("this run has no validation, so nothing will be repaired.")

    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        run = self._current(trainer)
        self._due = not trainer.sanity_checking and self._decide(trainer)
        run.validations.start(wanted=self._due or (run.guard.repairs_at_end and not trainer.sanity_checking))

    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self._current(trainer).validations.begin_batch(batch, dataloader_idx)

    def on_validation_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self._current(trainer).validations.end_batch()

    def on_test_start(self, trainer: Any, pl_module: Any) -> None:
        reporter = self._current(trainer).reporter
        if not self._has_met_test:
            reporter.warn(_NOT_ON_TEST)
        self._has_met_test = True

    # Decide when to repair

    def _decide(self, trainer: Any) -> bool:
        """Whether to repair when this validation ends."""
        run = self._current(trainer)
        run.reporter.withdraw()
        self._state.validations += 1
        requested, self._state.requested = any(from_all(trainer, self._state.requested)), False
        return (requested or self._is_due(trainer)) and not run.guard.postpones()

    def _is_due(self, trainer: Any) -> bool:
        return self.settings.when == "validation" and self._state.validations % self.settings.every_n_validations == 0

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        run = self._current(trainer)
        run.validations.finish()
        if self._due:
            with as_validated(trainer, self):
                self._repair(trainer, weights_changed=False)
        if not run.guard.repairs_at_end and not self.settings.apply:
            run.validations.captured = None

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        """Hooks that come after this one may want the result, or may replace the weights once more."""
        if self._current(trainer).guard.averager is None:
            self._repair_final_weights(trainer)
        after_every_train_end(trainer, partial(self._end_training, trainer))

    def _repair_final_weights(self, trainer: Any) -> None:
        run = self._current(trainer)
        if run.validations.captured is not None and run.guard.wants_final_repair():
            self._repair(trainer, weights_changed=run.guard.weights_differ_from(run.validations.validated))

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        """Lightning calls no training hook when it resumes a run that had already finished."""
        run = self._current(trainer)
        if self._has_trained or not run.guard.repairs_at_end:
            return
        if trainer.ckpt_path and self.round is not None and self._state.model is not None:
            run.reporter.say(f"this run had already finished, and its repair was restored. {self.round.message}")
        else:
            run.reporter.warn(
                "no training was left to do, so fit validated nothing and made no repair. Call trainer.validate to "
                "repair these weights."
            )

    # Repair and log

    def _suite(self) -> Suite | None:
        """The cases as they are now. A suite is read again for each round, since it may grow while training runs."""
        suite = Suite(self._spec) if isinstance(self._spec, str) else self._spec
        return suite.subset(suite.ids) if isinstance(suite, Suite) else None

    def _settings_with_spec(self, model: nn.Module | None = None) -> RepairConfig:
        if (spec := Suite(self._spec) if isinstance(self._spec, str) else self._spec) is None:
            return self.settings
        spec = spec if model is None else for_model(spec, model)
        return replace(self.settings, spec=tuple(spec.properties() if isinstance(spec, Suite) else properties_of(spec)))

    def _plan(self, target: RepairTarget) -> tuple[Strategy, RepairConfig]:
        return DropConflicts(), self._settings_with_spec(None if self._spec is None else target.scoring_copy())

    def _repair(self, trainer: Any, *, weights_changed: bool, remark: str = "") -> None:
        run, state = self._current(trainer), self._state
        assert run.validations.captured is not None
        with same_random_state(trainer):
            latest, state.memory = shared_round(
                trainer, run.target, run.validations.captured, state.memory, self._plan, weights_changed=weights_changed
            )
            latest = replace(latest, message=f"{latest.message}\n{remark}") if remark else latest
            state.round, state.result = latest, latest.result or state.result
            run.guard.receive(latest)
            if latest.result is not None and latest.result.patch is not None:
                state.applied = checksums(run.target.model.state_dict()) if self.settings.apply else None
                self.patch_path = self._write(trainer, "patch", PATCH, latest.result.patch.save)
            self._publish(trainer, latest)

    def _folder(self, trainer: Any) -> Path | None:
        return None if self.settings.dirpath is None else Path(self.settings.dirpath).expanduser()

    def _write(self, trainer: Any, what: str, suffix: str, save: Callable[[Path], object]) -> Path | None:
        """Write one of this run's files on rank 0. Every process gets its path, or None if it was not written."""
        if (folder := self._folder(trainer)) is None:
            return None
        self._files, path = self._files or RunFiles(folder, self._prefix), None
        try:
            path = self._files.write(suffix, save) if trainer.is_global_zero else None
        except Exception as error:  # No file is worth ending the run for, or leaving the other processes waiting.
            self._current(trainer).reporter.warn(
                f"the {what} was not saved in '{folder}': {error!r}. The outcome is still in callback.result."
            )
        return from_first(trainer, path)

    def _publish(self, trainer: Any, latest: Round) -> None:
        run = self._current(trainer)
        run.reporter.publish(latest)
        # The step may use another threshold or output than `suite.check` does when it is given the module.
        if latest.model is not None and trainer.is_global_zero and run.target.adapter.changes_predictions:
            with suppress(Exception):  # The main output of `forward` may not be scores at all.
                if (suite := self._suite()) is not None and (failing := failing_cases(latest.model, suite)):
                    run.reporter.warn(
                        "the suite passes on the output and threshold that validation_step uses, but NOT on forward's "
                        f"own, as suite.check runs it. {cases_failing(failing)}"
                    )

    # Notice when a repair is lost

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        self._current(trainer).guard.end_validation()

    def on_train_batch_start(self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int) -> None:
        self._retract(trainer, self._current(trainer).guard.check_before_training())

    def on_train_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        self._current(trainer).guard.files.note_step(trainer)

    def _end_training(self, trainer: Any) -> None:
        run = self._current(trainer)
        self._repair_final_weights(trainer)
        if run.guard.repairs_at_end and run.validations.captured is None:
            run.reporter.warn("no validation ran before fit ended, so nothing was repaired.")
        self._retract(trainer, run.guard.check_checkpoints())
        run.reporter.end_training()

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if self._run is not None:
            self._retract(trainer, self._run.guard.check_final_weights())
        self._end_run()

    def _retract(self, trainer: Any, cause: str | None) -> None:
        """Withdraw the latest round, if there is a cause."""
        if cause is not None:
            latest, reporter = failed_round(cause), self._current(trainer).reporter
            self._state.round, self._state.result, self._state.memory = latest, latest.result, Memory()
            reporter.withdraw()
            reporter.warn(cause)

    # State

    @property
    def state_key(self) -> str:
        identity = {name: getattr(self.settings, name) for name in ("name", "layer", "norm", "when")}
        # This is the name of the package's own class, so that a user's subclass can load its checkpoints.
        kind = next(base.__name__ for base in type(self).__mro__ if base.__module__.startswith(__package__))
        return f"{kind}{identity}"

    def state_dict(self) -> dict[str, Any]:
        return self._state.save()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        earlier, self._state = self._state, State.load(state_dict)
        if self._stage != "fit":
            self._state.keep_repair_of(earlier)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """`pickle` and `copy` keep the repaired model, but `torch.save`, which uses protocol 2, does not.

        Some libraries store their callbacks in files that they load with `weights_only=True`. During a run the model is
        left out too, or each copy of a module that holds its callbacks would hold all earlier repairs.
        """
        rebuild, arguments, state, *_ = cast(tuple[Any, ...], super().__reduce_ex__(protocol))
        return rebuild, arguments, state | ({"_state": self._state} if int(protocol) > 2 and not self._run else {})

    def __getstate__(self) -> dict[str, Any]:
        """Plain values and tensors, which safe loading accepts. As in a checkpoint, the repaired model is left out."""
        # Lightning sets `log` and `log_dict` on each callback, as methods of the module.
        state = {name: as_text(value) for name, value in vars(self).items() if name not in ("log", "log_dict")}
        state |= {name: dict(vars(state[name])) for name in _PICKLED_AS_DICTS}
        paths = [name for name, value in vars(self).items() if isinstance(value, Path)]
        return state | {"_state": self.state_dict(), "_run": None, "_files": None, "_paths": paths}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state | {name: Path(state[name]) for name in state["_paths"]})
        vars(self).update({name: kind(**state[name]) for name, kind in _PICKLED_AS_DICTS.items()})
        self._state = self._state if isinstance(self._state, State) else State.load(self._state)

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._end_run()

    def _current(self, trainer: Any) -> _Run:
        """The present run. It starts when the model is complete and any checkpoint has been loaded."""
        if self._run is None:
            self._run = self._start_run(trainer)
        return self._run

    def _start_run(self, trainer: Any) -> _Run:
        reporter = Reporter(trainer, self._prefix)
        settings = self._settings_with_spec() if self._stage in ("fit", "validate") else self.settings
        target = RepairTarget.of(trainer.lightning_module, settings.submodule, self._hooks, self._task, reporter.warn)
        check_layer_names(target, settings.layer)
        self._state.attach(target)
        validations = Validations(trainer, target, settings, partial(self._check_inputs, target))
        return _Run(target, validations, WeightGuard(trainer, target, settings, reporter), reporter)

    def _check_inputs(self, target: RepairTarget, inputs: Batch) -> None:
        """Refuse arguments that do not fit how the step evaluates these inputs."""
        check_applies_to_forward(target, inputs, self._settings_with_spec(), is_suite=self._suite() is not None)

    def _end_run(self) -> None:
        if self._run is not None:
            self._run.validations.stop()
            self._run.reporter.resume_monitors()
        self._run = None


def as_text(value: Any) -> Any:
    """A path as a string, and any other value as it is."""
    return os.fspath(value) if isinstance(value, os.PathLike) else value
