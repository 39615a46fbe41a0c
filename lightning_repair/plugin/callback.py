"""The callback: thin hooks that call named steps."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor

from ..core.parts import parts_of
from ..core.result import Result
from ..rounds.captured import Captured
from ..rounds.hooks import Hooks
from ..rounds.tasks import Task
from ..spec.requirements import DEFAULT_MARGIN, Requirement
from .capture.subject import Subject
from .module import RepairableModule
from .outcome import METRICS, Round
from .settings import Settings
from .trainer import reporting
from .trainer.checkpoints import SavedFiles, write_in_place
from .trainer.faults import Fault
from .trainer.flavours import Callback
from .trainer.monitors import Monitors
from .trainer.preflight import check_layer_name, check_trainer
from .trainer.ranks import from_all
from .trainer.sharing import failed_round, shared_round
from .trainer.state import State
from .trainer.watching import Watcher, same_random_state

_HOOKS = ("read_batch", "read_output", "requirement", "is_failure", "identify")


class RepairCallback(Callback):
    """Captures the validation inputs that fail, repairs one layer when validation ends, and logs what that cost.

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
        name: The prefix of the logged names.
    """

    def __init__(
        self,
        layer: str | None = None,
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
        name: str = "repair",
    ) -> None:
        self.settings = Settings(
            layer=layer,
            norm=norm,
            solver=solver,
            plain=plain,
            max_change=max_change,
            time_limit=time_limit,
            reference=reference,
            keep=keep,
            spec=() if spec is None else tuple(parts_of(spec)),
            submodule=submodule,
            holdout=holdout,
            roles=roles,
            when=when,
            every_n_validations=every_n_validations,
            min_failures=min_failures,
            max_failures=max_failures,
            max_samples=max_samples,
            max_bytes=max_bytes,
            apply=apply,
            max_drawdown=max_drawdown,
            name=name,
        )
        given: dict[str, Any] = dict(
            zip(_HOOKS, (read_batch, read_output, requirement, is_failure, identify), strict=True)
        )
        self._hooks = Hooks(**{hook: getattr(self, hook, None) if own is None else own for hook, own in given.items()})
        self._task = Task(kind=task, margin=margin, tolerance=tolerance, ignore_index=ignore_index)
        self._state = State()
        self._prefix = name
        self._monitors, self._files = Monitors(), SavedFiles()
        self._watcher: Watcher | None = None
        self._for_fit_end: tuple[Captured | Fault, int] | None = None
        self._due = self._applied = False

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

    @property
    def state_key(self) -> str:
        settings = self.settings
        return f"RepairCallback{ {name: getattr(settings, name) for name in ('name', 'layer', 'norm', 'when')} }"

    def state_dict(self) -> dict[str, Any]:
        return self._state.save()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._state = State.load(state_dict)

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._end_run()
        if stage in ("fit", "validate"):
            peers = [callback for callback in trainer.callbacks if isinstance(callback, RepairCallback)]
            check_trainer(trainer, [peer.settings for peer in peers])
            place = [peer for peer in peers if peer.settings.name == self.settings.name].index(self)
            self._prefix = f"{self.settings.name}_{place + 1}" if place else self.settings.name

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        self._watch(trainer)

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        if not trainer.enable_validation or not sum(trainer.num_val_batches):
            reporting.warn(trainer, f"{self._prefix}: this run has no validation, so nothing will be repaired.")
        self._withdraw_metrics(trainer)

    def on_train_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        self._files.note_step(trainer)

    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        self._for_fit_end = None
        self._due = not trainer.sanity_checking and self._count_validation(trainer)
        may_be_last = self.settings.when == "fit_end" and trainer.state.fn == "fit" and not trainer.sanity_checking
        self._watch(trainer).start(wanted=self._due or may_be_last)

    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self._watch(trainer).begin_batch(batch, dataloader_idx)

    def on_validation_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self._watch(trainer).end_batch(dataloader_idx)

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        captured = self._watch(trainer).finish()
        if captured is None:
            return
        if self._due:
            self._repair(trainer, captured, moved_on=False)
        if self.settings.when == "fit_end":
            self._for_fit_end = captured, trainer.global_step

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        if self._applied and trainer.state.fn == "fit":
            self._files.save_again(trainer, training_is_over=False)
        self._applied = False

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        if self._for_fit_end is not None:
            captured, step = self._for_fit_end
            if step != trainer.global_step or not self._due:
                self._repair(trainer, captured, moved_on=step != trainer.global_step)
        elif self.settings.when == "fit_end":
            reporting.warn(trainer, f"{self._prefix}: no validation ran before fit ended, so nothing was repaired.")
        if self._applied and not self._files.save_again(trainer, training_is_over=True):
            reporting.warn(trainer, f"{self._prefix}: no checkpoint holds the repair. Call trainer.save_checkpoint.")
        for name in self._monitors.never_fed():
            reporting.warn(trainer, f"{name} is monitored, but had no value after any validation.")

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._end_run()

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._end_run()

    def _watch(self, trainer: Any) -> Watcher:
        """The watcher of this run. It is made when the model is complete and any checkpoint has been loaded."""
        if self._watcher is None:
            subject = Subject.of(trainer.lightning_module, self.settings.submodule, self._hooks, self._task)
            check_layer_name(subject, self.settings.layer)
            self._state.meet(subject)
            self._watcher = Watcher(trainer, subject, self.settings)
        return self._watcher

    def _end_run(self) -> None:
        if self._watcher is not None:
            self._watcher.stop()
        self._monitors.resume()
        self._monitors, self._files = Monitors(), SavedFiles()
        self._watcher, self._for_fit_end, self._applied = None, None, False

    def _count_validation(self, trainer: Any) -> bool:
        """Returns whether a repair is due when this validation ends."""
        state, settings = self._state, self.settings
        state.validations += 1
        requested, state.requested = any(from_all(trainer, state.requested)), False
        self._withdraw_metrics(trainer)
        return requested or (settings.when == "validation" and state.validations % settings.every_n_validations == 0)

    def _repair(self, trainer: Any, captured: Captured | Fault, *, moved_on: bool) -> None:
        subject, state = self._watch(trainer).subject, self._state
        with same_random_state(trainer):
            if isinstance(captured, Fault):
                latest = failed_round(captured)
            else:
                latest, state.memory = shared_round(
                    trainer, subject, captured, state.memory, self.settings, moved_on=moved_on
                )
            state.round, state.result = latest, latest.result or state.result
            if latest.result is not None:
                self._deliver(latest.result, subject)
            self._publish(trainer, latest)

    def _deliver(self, result: Result, subject: Subject) -> None:
        if result.model is None or result.patch is None:
            return
        if self.settings.apply:
            write_in_place(subject.model, result.model, result.patch)
            self._applied = True
        result.model.cpu()  # the device's memory is training's
        if isinstance(subject.owner, RepairableModule) and subject.model is subject.owner.model:
            subject.owner.patch = None if self.settings.apply else result.patch

    def _withdraw_metrics(self, trainer: Any) -> None:
        reporting.forget_metrics(trainer, self._names(METRICS))
        self._monitors.pause(trainer, missing=self._names(METRICS))

    def _publish(self, trainer: Any, latest: Round) -> None:
        self._withdraw_metrics(trainer)
        reporting.log_metrics(trainer, self.metrics)
        if trainer.validating:
            self._monitors.pause(trainer, missing=self._names(set(METRICS) - latest.metrics.keys()))
        reporting.log_picture(trainer, self._prefix, latest)
        reporting.announce(trainer, self._prefix, latest)

    def _names(self, metrics: Iterable[str]) -> list[str]:
        return [f"{self._prefix}/{metric}" for metric in metrics]
