"""The callback. Its hooks capture a validation, choose whether to repair, have a round repair and judge, and log."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from ..core.result import Result
from ..decoupling.layers import LayerChoice
from ..pipeline.hooks import Hooks
from ..pipeline.outcome import Memory
from ..pipeline.tasks import Task
from ..spec.requirements import DEFAULT_MARGIN, Requirement
from ..verification.properties import properties_of
from .capture.target import RepairTarget
from .outcome import Round
from .settings import CallbackSettings
from .trainer.compat import Callback
from .trainer.distributed import from_all
from .trainer.logging import NOT_ON_TEST, Reporter
from .trainer.patches import check_folder, save_patch
from .trainer.preflight import check_layer_names, check_trainer
from .trainer.rank_zero import failed_round, shared_round
from .trainer.state import State
from .trainer.validations import Validations, same_random_state
from .trainer.weight_guard import WeightGuard
from .trainer.weights import after_every_train_end, as_validated


class _Run(NamedTuple):
    """What lasts for one call of `fit`, `validate` or `test`."""

    validations: Validations
    custody: WeightGuard
    reporter: Reporter


class RepairCallback(Callback):
    """Captures the validation inputs that fail, repairs them when validation ends, and logs what that cost.

    The outcome is in `result`. The module being trained is never changed, unless `apply` is set.
    docs/callback.md describes each argument.

    Args:
        layer, norm, solver, plain, max_change, time_limit, keep: As for `repair`. The time limit covers a round.
        reference: True for the passing inputs that are not held out, False for none, or inputs of your own.
        spec: A standing specification that every repair satisfies beside the captured failures.
        submodule: The name of the part to repair, when it is not the whole LightningModule.
        task, margin, tolerance, ignore_index: What the labels mean.
        read_batch, read_output, requirement, is_failure, identify: Your own steps. A subclass may define methods
            with these names instead.
        holdout, roles: Which samples shape a repair, and which measure it.
        when, every_n_validations, min_failures: When to repair.
        max_failures, max_samples, max_bytes: Bounds on what is captured.
        apply: Write each accepted repair into the live module.
        max_drawdown: Reject a repair that loses more than this share of a selection split.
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
        given: dict[str, Any] = locals() | {"spec": () if spec is None else tuple(properties_of(spec))}
        self.settings = CallbackSettings(
            **{each.name: given[each.name] for each in fields(CallbackSettings) if each.name in given}
        )
        hooks = {each.name: given[each.name] for each in fields(Hooks)}
        self._hooks = Hooks(**{hook: getattr(self, hook, None) if own is None else own for hook, own in hooks.items()})
        self._task = Task(kind=task, margin=margin, tolerance=tolerance, ignore_index=ignore_index)
        self.patch_path: Path | None = None
        """The latest patch that was saved in `dirpath`."""
        self._state, self._prefix, self._stage = State(), name, "fit"
        self._due = self._has_met_test = False
        self._own_file: Path | None = None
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

    def request(self) -> None:
        """Repair at the end of the next validation to start, whatever the schedule. One process's request is enough."""
        self._state.requested = True

    # Capture

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._end_run()
        self._stage, self._own_file = stage, None
        if stage in ("fit", "validate"):
            peers = [callback for callback in trainer.callbacks if isinstance(callback, RepairCallback)]
            check_trainer(trainer, type(self).__name__, [peer.settings for peer in peers])
            check_folder(None if self.settings.dirpath is None else self._folder(trainer))
            place = [peer for peer in peers if peer.settings.name == self.settings.name].index(self)
            self._prefix = f"{self.settings.name}_{place + 1}" if place else self.settings.name

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        self._current(trainer)

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        reporter = self._current(trainer).reporter
        reporter.withdraw()
        if not trainer.enable_validation or not sum(trainer.num_val_batches):
            reporter.warn("this run has no validation, so nothing will be repaired.")

    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        validations, custody, _ = self._current(trainer)
        self._due = not trainer.sanity_checking and self._choose(trainer)
        validations.start(wanted=self._due or (custody.is_owed and not trainer.sanity_checking))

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
            reporter.warn(NOT_ON_TEST)
        self._has_met_test = True

    # Choose

    def _choose(self, trainer: Any) -> bool:
        """Whether to repair when this validation ends."""
        _, custody, reporter = self._current(trainer)
        reporter.withdraw()
        self._state.validations += 1
        requested, self._state.requested = any(from_all(trainer, self._state.requested)), False
        return (requested or self._is_due(trainer)) and not custody.puts_off()

    def _is_due(self, trainer: Any) -> bool:
        return self.settings.when == "validation" and self._state.validations % self.settings.every_n_validations == 0

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        validations, custody, _ = self._current(trainer)
        validations.finish()
        if self._due:
            with as_validated(trainer, self):
                self._repair(trainer, moved_on=False)
        if not custody.is_owed and not self.settings.apply:
            validations.captured = None

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        """Hooks that come after this one may want the result, or may replace the weights once more."""
        if self._current(trainer).custody.averager is None:
            self._repair_final_weights(trainer)
        after_every_train_end(trainer, partial(self._end_training, trainer))

    def _repair_final_weights(self, trainer: Any) -> None:
        validations, custody, _ = self._current(trainer)
        if validations.captured is not None and custody.wants_final_repair():
            self._repair(trainer, moved_on=custody.differ_from(validations.validated))

    # Repair, judge and log

    def _repair(self, trainer: Any, *, moved_on: bool) -> None:
        (validations, custody, _), state = self._current(trainer), self._state
        assert validations.captured is not None
        with same_random_state(trainer):
            latest, state.memory = shared_round(
                trainer, validations.subject, validations.captured, state.memory, self.settings, moved_on=moved_on
            )
            state.round, state.result = latest, latest.result or state.result
            custody.receive(latest)
            if (patch := latest.result and latest.result.patch) and (folder := self._folder(trainer)):
                self.patch_path = self._own_file = save_patch(trainer, patch, folder, self._prefix, self._own_file)
            self._publish(trainer, latest)

    def _folder(self, trainer: Any) -> Path | None:
        return None if self.settings.dirpath is None else Path(self.settings.dirpath).expanduser()

    def _publish(self, trainer: Any, latest: Round) -> None:
        self._current(trainer).reporter.publish(latest)

    # Never lose a repair in silence

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        self._current(trainer).custody.end_validation()

    def on_train_batch_start(self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int) -> None:
        self._retract(trainer, self._current(trainer).custody.check_before_training())

    def on_train_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        self._current(trainer).custody.files.note_step(trainer)

    def _end_training(self, trainer: Any) -> None:
        validations, custody, reporter = self._current(trainer)
        self._repair_final_weights(trainer)
        if custody.is_owed and validations.captured is None:
            reporter.warn("no validation ran before fit ended, so nothing was repaired.")
        self._retract(trainer, custody.check_checkpoints())
        reporter.end_training()

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if self._run is not None:
            self._retract(trainer, self._run.custody.check_final_weights())
        self._end_run()

    def _retract(self, trainer: Any, cause: str | None) -> None:
        if cause is not None:
            latest, reporter = failed_round(cause), self._current(trainer).reporter
            self._state.round, self._state.result, self._state.memory = latest, latest.result, Memory()
            reporter.withdraw()
            reporter.warn(cause)

    # State

    @property
    def state_key(self) -> str:
        identity = {name: getattr(self.settings, name) for name in ("name", "layer", "norm", "when")}
        return f"{self._kind}{identity}"

    @property
    def _kind(self) -> str:
        """The library's own class: a user's subclass shares its checkpoints."""
        return next(base.__name__ for base in type(self).__mro__ if base.__module__.startswith(__package__))

    def state_dict(self) -> dict[str, Any]:
        return self._state.save()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        earlier, self._state = self._state, State.load(state_dict)
        if self._stage != "fit":
            self._state.keep_repair_of(earlier)

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._end_run()

    def _current(self, trainer: Any) -> _Run:
        """The present run. It starts when the model is complete and any checkpoint has been loaded."""
        if self._run is None:
            reporter, settings = Reporter(trainer, self._prefix), self.settings
            subject = RepairTarget.of(
                trainer.lightning_module, settings.submodule, self._hooks, self._task, reporter.warn
            )
            check_layer_names(subject, settings.layer)
            self._state.meet(subject)
            self._run = _Run(Validations(trainer, subject, settings), WeightGuard(trainer, subject, settings), reporter)
        return self._run

    def _end_run(self) -> None:
        if self._run is not None:
            self._run.validations.stop()
            self._run.reporter.monitors.resume()
        self._run = None
