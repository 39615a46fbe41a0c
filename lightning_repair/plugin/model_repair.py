"""The callback to attach first: it chooses the layers and the failures itself, and stops before it does harm."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any, cast

from torch import Tensor

from ..errors import RepairError
from ..models.copying import plain_name
from ..pipeline.strategies.auto import GRADUAL
from .callback import RepairCallback
from .module import CHECKPOINT_KEY
from .outcome import Outcome, Round
from .trainer.distributed import from_first
from .trainer.logging import say


class ModelRepair(RepairCallback):
    """Repairs once, when `fit` ends or under `validate`: the nearest failures first, in as few layers as will do.

    The outcome is in `result`, and the patch and a report are written under the Trainer's log folder. The module
    itself is never changed, unless `apply` is set. docs/model-repair.md describes each argument.

    Args:
        apply: Write the repair into the live module.
        dirpath: The folder for the patch and the report. By default, `repair/` in the Trainer's log folder.
        time_limit: Seconds for all the solving.
        task, tolerance, ignore_index, read_batch, read_output, identify, roles, max_bytes, name: As for
            `RepairCallback`. Only regression needs one of them, `tolerance`.
    """

    def __init__(
        self,
        *,
        apply: bool = False,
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
        given = {key: value for key, value in locals().items() if key not in ("self", "__class__")}
        super().__init__(**given, when="fit_end")
        self.settings = replace(self.settings, **GRADUAL)
        self.report_path: Path | None = None
        """The HTML report of the latest round."""
        self._repaired_by: Any = None

    def save_checkpoint(self, path: str | os.PathLike[str]) -> None:
        """Save the repaired weights for your class's `load_from_checkpoint`, with no trace of this package."""
        trainer, model = self._repaired_by, None if self.result is None else self.result.model
        if trainer is None or model is None:
            why = "Run fit or validate first." if self.round is None else self.round.message
            raise RepairError(f"This callback has made no repair to save. {why}")
        checkpoint = trainer._checkpoint_connector.dump_checkpoint(weights_only=True)
        checkpoint.pop(CHECKPOINT_KEY, None)
        repaired, state = model.state_dict(), checkpoint["state_dict"]
        state.update({name: repaired[plain_name(name)] for name in state if plain_name(name) in repaired})
        if trainer.is_global_zero:
            trainer.strategy.checkpoint_io.save_checkpoint(checkpoint, os.fspath(path))

    def _is_due(self, trainer: Any) -> bool:
        return bool(trainer.state.fn == "validate")

    def _folder(self, trainer: Any) -> Path:
        """A log folder on a remote store gives way to the working directory."""
        if (own := super()._folder(trainer)) is not None:
            return own
        folders = (str(each) for each in (trainer.log_dir, trainer.default_root_dir, ".") if each is not None)
        return Path(next(folder for folder in folders if "://" not in folder)) / "repair"

    def _publish(self, trainer: Any, latest: Round) -> None:
        if latest.outcome is Outcome.REPAIRED:
            self._repaired_by = trainer
        elif latest.result is not None:
            self.patch_path = None
        folder = self._folder(trainer)
        self.report_path = from_first(trainer, trainer.is_global_zero and self._report(trainer, latest, folder)) or None
        super()._publish(trainer, latest)
        lines = [] if self.report_path is None else [f"Report: {self.report_path}"]
        if latest.outcome is Outcome.REPAIRED and self.patch_path is not None:
            target = (
                "module"
                if self._current(trainer).validations.subject.model is trainer.lightning_module
                else "module.model"
            )
            loading = f"lightning_repair.Patch.load({str(self.patch_path)!r}).apply({target})"
            lines.append(f"Patch: {self.patch_path}" if self.settings.apply else f"Load the repair: {loading}")
            lines.append("Or save a checkpoint of your own class: callback.save_checkpoint(path)")
        if lines:
            say(trainer, "\n".join(lines))

    def _report(self, trainer: Any, latest: Round, folder: Path) -> Path | None:
        """Beside the patch, or else under a name that no other run has taken."""
        from ..report import render_page  # Jinja and Pillow are not needed before this
        from ..report.callback_summary import summarise

        stem = self._prefix.replace("/", "_")
        names = (folder / f"{stem}-none{f'-v{version}' if version else ''}.html" for version in count())
        try:
            has_patch = latest.outcome is Outcome.REPAIRED and self.patch_path is not None
            path = (
                cast(Path, self.patch_path).with_suffix(".html")
                if has_patch
                else next(n for n in names if not n.exists())
            )
            module = trainer.lightning_module
            page = render_page(summarise(latest, type(module).__name__, getattr(module, "tokenizer", None)))
            folder.mkdir(parents=True, exist_ok=True)
            path.write_text(page, encoding="utf-8", errors="replace")
        except Exception as error:  # no report is worth a run, nor one process leaving the others waiting
            self._current(trainer).reporter.warn(f"the report was not written in '{folder}': {error!r}")
            return None
        return path
