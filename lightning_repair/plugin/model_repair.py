"""`ModelRepair`, the callback that needs no arguments: it repairs once, and only where that measurably helps."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from inspect import signature
from pathlib import Path
from typing import Any, NamedTuple, cast

from torch import Tensor, nn

from ..decoupling.layers import LayerChoice
from ..errors import RepairError
from ..models.calling import call, first_float, main_output, to_model
from ..models.copying import exact_eval_mode, private_copy
from ..pipeline.config import RepairConfig, check_choice
from ..pipeline.outcome import Outcome
from ..pipeline.run import Strategy
from ..pipeline.strategies.fine_tuning import FINE_TUNING_OPTIONS, FineTuning, failing_cases
from ..pipeline.strategies.summary import cases_failing
from ..spec.batches import Batch
from ..suite.suite import Suite
from .callback import RepairCallback, _Run, as_text
from .capture.target import RepairTarget
from .module import CHECKPOINT_KEY, RepairableModule
from .trainer import checkpoints
from .trainer.distributed import ErrorRecord, first_error, from_first
from .trainer.files import REPORT
from .trainer.logging import say
from .trainer.rank_zero import scoring_copy
from .trainer.state import Round
from .trainer.validations import same_random_state
from .trainer.weights import Checksum, as_validated, checksums, restore, snapshot


class _Repaired(NamedTuple):
    """The module that the latest result belongs to, and its weights when the run ended."""

    trainer: Any
    module: nn.Module
    model: nn.Module
    weights: Checksum


class ModelRepair(RepairCallback):
    """Repairs once, when `fit` ends or under `validate`, or says that there is nothing to gain.

    It fine-tunes a copy of the module on part of the validation data, with the module's own validation loss, and keeps
    the result only if it is better on another part. The outcome is in `result`, and the patch and a report are written
    under the Trainer's log folder. docs/model-repair.md describes each argument.

    Args:
        suite: A `Suite`, or its path. Each validation logs how many cases fail, and the repair makes all of them pass.
        previous: The model in service, as a module or a checkpoint's path. Negative flips against it are reduced.
        weights: "last", or "best" for the checkpoint that `ModelCheckpoint` calls best. The default is "last", but
            with `suite` it is "best" if a checkpoint monitors a metric.
        apply: Write the repair into the live module and its checkpoint. Unless `weights` is given, a best checkpoint of
            other weights is repaired too.
        layer: The layers to change. By default, those that are not frozen; in a large model, only the last of them.
        dirpath: The folder for the patch and the report. By default, `repair/` in the Trainer's log folder.
        time_limit: Seconds for the repair.
        task, tolerance, ignore_index, read_batch, read_output, identify, roles, max_bytes, name: As for
            `RepairCallback`. Only regression needs one of them, `tolerance`.
    """

    def __init__(
        self,
        *,
        suite: str | os.PathLike[str] | Suite | None = None,
        previous: str | os.PathLike[str] | nn.Module | None = None,
        weights: str | None = None,
        apply: bool = False,
        layer: LayerChoice = None,
        dirpath: str | os.PathLike[str] | None = None,
        time_limit: float | None = 600.0,
        task: str = "auto",
        tolerance: float | None = None,
        ignore_index: int | None = -100,
        read_batch: Callable[[Any], tuple[Any, Any]] | None = None,
        read_output: Callable[[Any], Tensor] | None = None,
        identify: Callable[[Any], Any] | None = None,
        roles: Sequence[str] | Mapping[Any, str] | None = None,
        max_bytes: int = 2**31,
        name: str = "repair",
    ) -> None:
        given = {name: value for name, value in locals().items() if name in signature(RepairCallback).parameters}
        if not isinstance(suite, str | os.PathLike | Suite | None):
            raise RepairError(f"suite is a {type(suite).__name__}. Pass a Suite, or the path of its folder.")
        if not isinstance(previous, str | os.PathLike | nn.Module | None):
            raise RepairError(f"previous is a {type(previous).__name__}. Pass a module, or the path of a checkpoint.")
        if layer == "auto":
            raise RepairError("layer is 'auto', but ModelRepair chooses the layers by default. Leave layer out.")
        check_choice("weights", "last" if weights is None else weights, ("last", "best"))
        super().__init__(**given, spec=suite, when="fit_end")
        self.settings = replace(self.settings, **FINE_TUNING_OPTIONS)
        self.report_path: Path | None = None
        """The HTML report of the latest round."""
        self._previous, self._weights = as_text(previous), weights
        self._previous_copy: nn.Module | None = None
        self._repaired: _Repaired | None = None
        self._best_path: str | None = None

    def save_checkpoint(self, path: str | os.PathLike[str]) -> None:
        """Save the repaired weights for your class's `load_from_checkpoint`, with no trace of this package."""
        result, latest = self.result, self._repaired
        if latest is None or result is None or result.model is None:
            has_failed = self.round is not None and result is not None and result.patch is None
            why = self.round.message if self.round and has_failed else "Run fit or validate with it first."
            raise RepairError(f"This callback has no repair to save. {why}")
        trainer = latest.trainer
        # To test or predict with `ckpt_path` loads other weights, but does not make the repair out of date.
        only_loaded = trainer.ckpt_path is not None and trainer.state.fn in ("test", "predict")
        is_current = only_loaded or checksums(latest.model.state_dict()) == latest.weights
        if not is_current and not (result.patch is not None and result.patch.fits(latest.model)):
            raise RepairError(
                "The module's weights have changed since the repair, and a checkpoint of the repair would lose that "
                "change. Validate with this callback again, or save callback.result.model yourself."
            )
        module = private_copy(result.model if latest.model is latest.module else latest.module)
        if latest.model is not latest.module:  # The result is the model inside a `RepairableModule`.
            module.model = result.model
        checkpoint = checkpoints.dump_of(trainer, module, latest.module, self._changed)
        checkpoint.pop(CHECKPOINT_KEY, None)
        if trainer.is_global_zero:
            checkpoints.write_checkpoint(trainer, checkpoint, path)

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        if stage in ("fit", "validate"):
            self._repaired = self._best_path = None
        if stage == "fit" and self._weights == "best" and not checkpoints.savers(trainer):
            raise RepairError("weights='best' needs a ModelCheckpoint, but the Trainer has none. Add one.")

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        super().on_validation_epoch_end(trainer, pl_module)
        if self._spec is not None and not self._due and not trainer.sanity_checking:
            with as_validated(trainer, self):
                failing = self._failing_cases(trainer)
            self._current(trainer).reporter.log({} if failing is None else {"failing_cases": len(failing)})

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        run = self._current(trainer)
        if not self._has_trained and trainer.ckpt_path and (model := self._state.model) is not None:
            if self._spec is None or self._failing_cases(trainer, model) == []:
                self._note_repaired(trainer)
            else:
                self._retract(trainer, "The repair in the checkpoint does not pass the suite as it is now.")
        super().on_fit_end(trainer, pl_module)
        if self._spec is not None and self._repaired is None and (failing := self._failing_cases(trainer)):
            run.reporter.warn(f"fit has ended and the suite is NOT repaired. {cases_failing(failing)}")

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_repaired": None, "_previous_copy": None}

    def _start_run(self, trainer: Any) -> _Run:
        """The previous model is read before training, which may overwrite its checkpoint or change its weights."""
        run = super()._start_run(trainer)
        if self._previous is not None and self._stage in ("fit", "validate"):
            given = self._previous
            module = checkpoints.load_module(trainer, given, is_own=False) if isinstance(given, str) else given
            if isinstance(module, RepairableModule):
                module = module.repaired if module.serve == "repaired" else module.model
            self._previous_copy = private_copy(module).cpu()
        if self._weights == "best" and self._stage == "validate" and trainer.ckpt_path is None:
            run.reporter.warn("validate repairs the weights that it validates. For the best, pass ckpt_path='best'.")
        return run

    def _end_run(self) -> None:
        super()._end_run()
        self._previous_copy = None

    def _is_due(self, trainer: Any) -> bool:
        return bool(trainer.state.fn == "validate")

    def _plan(self, target: RepairTarget) -> tuple[Strategy, RepairConfig]:
        previous = None if self._previous_copy is None else self._previous_scorer(target)
        return FineTuning(self._suite(), previous), self._settings_with_spec()

    def _previous_scorer(self, target: RepairTarget) -> nn.Module:
        """A copy of the previous model that gives its scores as the repaired one does."""
        previous = private_copy(cast(nn.Module, self._previous_copy)).to(first_float(target.model))
        # The adapter may call the module's submodules by name, which a module of another class may not have.
        if type(previous) is type(target.model) or target.adapter.program is None:
            return replace(target, model=previous).scoring_copy()
        return previous

    def _check_inputs(self, target: RepairTarget, inputs: Batch) -> None:
        super()._check_inputs(target, inputs)
        if self._previous_copy is None:
            return
        if target.uses_last_layer or target.resolved.kind == "regression":
            raise RepairError("previous= needs class labels, and batches that can be cut into samples. Leave it out.")
        with exact_eval_mode():
            try:
                models = target.scoring_copy(), self._previous_scorer(target)
                own, other = (main_output(call(model, to_model(model, inputs))).shape for model in models)
            except Exception as error:  # A model may reject the wrong inputs in any way.
                raise RepairError(f"previous= cannot run on the validation inputs: {error!r}. Wrap it.") from error
        if own != other:
            raise RepairError(
                f"previous= gives scores of shape {tuple(other[1:])}, and the module {tuple(own[1:])}. Wrap it so "
                "that it gives the same classes in the same order."
            )

    def _failing_cases(self, trainer: Any, model: nn.Module | None = None) -> list[str] | None:
        """The ids of the cases that a model, or the live one, fails. None if they could not be checked."""
        run, failing = self._current(trainer), None
        target = run.target if model is None else replace(run.target, model=model)
        try:
            with same_random_state(trainer), exact_eval_mode():
                if trainer.is_global_zero and (suite := self._suite()) is not None:
                    failing = failing_cases(scoring_copy(trainer, target), suite)
        except Exception as error:  # A damaged suite must not end training, or leave the other processes waiting.
            run.reporter.warn(f"the suite could NOT be checked: {error}")
        return from_first(trainer, failing)

    def _repair_final_weights(self, trainer: Any) -> None:
        run = self._current(trainer)
        if self._best_path is not None or run.validations.captured is None or not run.guard.wants_final_repair():
            return
        saver = checkpoints.best_saver(trainer, monitoring=self._weights != "best")
        is_other = saver is not None and (saver, saver.best_model_path) not in run.guard.files.of_this_step(trainer)
        is_other, remark, warns = from_first(trainer, is_other), "", self.settings.apply
        if is_other and (self._weights == "best" or (self._weights is None and self._spec is not None)):
            outcome = self._repair_best(trainer, saver, keep=self.settings.apply)
            others = checkpoints.kept_files(trainer) - {os.path.realpath(saver.best_model_path)}
            if outcome is Outcome.REPAIRED and self.settings.apply and others:
                run.reporter.warn(f"only '{self._best_path}' holds the repair, and {sorted(others)} do not.")
            return
        if is_other:
            remark = f"This is about the last weights. The best checkpoint is another, '{saver.best_model_path}'"
            # Many libraries load the best checkpoint when fit returns, which would undo an applied repair.
            if self.settings.apply and self._weights is None:
                memory, outcome = self._state.memory, self._repair_best(trainer, saver, keep=False)
                self._state.memory, self._best_path, warns = memory, None, False
                remark += ", and holds a repair of its own." if outcome is Outcome.REPAIRED else ", and is unchanged."
            else:
                remark += ", and is not repaired. Pass weights='best', or call trainer.validate(ckpt_path='best')."
        elif saver is None and self._weights == "best":
            remark, warns = "No best checkpoint was saved, so this is about the last weights.", True
        changed = run.guard.weights_differ_from(run.validations.validated)
        self._repair(trainer, weights_changed=changed, remark=remark)
        if remark and warns:
            run.reporter.warn(remark)

    def _repair_best(self, trainer: Any, saver: Any, *, keep: bool) -> Outcome:
        """The live module holds the best checkpoint's weights for the round. With `keep`, it keeps them, repaired."""
        run, module, error = self._current(trainer), trainer.lightning_module, None
        self._best_path = path = from_first(trainer, saver.best_model_path)
        try:
            checkpoints.load_module(trainer, path, is_own=True)  # A bad file must not leave the live one half loaded.
        except RepairError as caught:
            error = ErrorRecord.caught(caught, trainer)
        if (error := first_error(trainer, error)) is not None:
            self._retract(trainer, error.text)
            return Outcome.ERROR
        with checkpoints.loaded(trainer, path):
            self._repair(trainer, weights_changed=True, remark=f"This is about the best checkpoint, '{path}'.")
            outcome = cast(Round, self.round).outcome
            if self.settings.apply and outcome is Outcome.REPAIRED:
                checkpoints.replace_best_weights(trainer, saver, {self.state_key: self.state_dict()}, self._changed)
            best = snapshot(module) if keep else {}
        run.guard.release()
        if self._repaired is not None:
            if keep:
                checkpoints.load_into(trainer, module, path)
                restore(module, best)  # The file may not have been written.
            self._note_repaired(trainer)
        return outcome

    @property
    def _changed(self) -> list[str]:
        return [] if self.result is None or self.result.patch is None else list(self.result.patch.deltas)

    def _note_repaired(self, trainer: Any) -> None:
        model = self._current(trainer).target.model
        self._repaired = _Repaired(trainer, trainer.lightning_module, model, checksums(model.state_dict()))

    def _folder(self, trainer: Any) -> Path:
        """If the log folder is on a remote store, the files go under the working directory."""
        if (own := super()._folder(trainer)) is not None:
            return own
        folders = (str(each) for each in (trainer.log_dir, trainer.default_root_dir, ".") if each is not None)
        return Path(next(folder for folder in folders if "://" not in folder)) / "repair"

    def _publish(self, trainer: Any, latest: Round) -> None:
        module = trainer.lightning_module
        if latest.model is not None:
            self._note_repaired(trainer)
        else:
            self._repaired = self.patch_path = None

        def save_report(path: Path) -> None:
            from ..report import render_page  # Jinja and Pillow are not needed before this point.
            from ..report.callback_summary import summarise

            page = render_page(summarise(latest, type(module).__name__, getattr(module, "tokenizer", None)))
            path.write_text(page, encoding="utf-8", errors="replace")

        self.report_path = self._write(trainer, "report", REPORT, save_report)
        super()._publish(trainer, latest)
        lines = [] if self.report_path is None else [f"Report: {self.report_path}"]
        if latest.outcome is Outcome.REPAIRED and self.patch_path is not None:
            target = "module" if self._best_path is None else "best_module"
            target += ".model" * (self._current(trainer).target.model is not module)
            loading = f"lightning_repair.Patch.load({str(self.patch_path)!r}).apply({target})"
            lines.append(f"Patch: {self.patch_path}" if self.settings.apply else f"Load the repair: {loading}")
            lines.append("Or save a checkpoint of your own class: callback.save_checkpoint(path)")
        if lines:
            say(trainer, "\n".join(lines))
