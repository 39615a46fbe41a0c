"""The task adapter that repairs an int8 ONNX file by editing the integers of its last layer."""

from dataclasses import replace
from pathlib import Path

from ...core.result import Result
from ...decoupling.layers import LayerChoice
from ...files.models.model_file import ModelFile
from ..data.splits import joined
from ..output.export import check_written
from .adapter import Findings
from .classifier import ClassifierAdapter
from .network import property_of


class QuantizedAdapter(ClassifierAdapter):
    """Only onnxruntime runs such a file. It has no PyTorch module, so its repair has no patch."""

    _repaired: ModelFile | None = None

    @property
    def can_edit(self) -> bool:
        """Whether editing integers does what was asked. Otherwise only a file that converts to PyTorch will do."""
        options = self.settings.repair
        is_default = options.norm == "l2" and options.max_change is None and options.plain != "false"
        return is_default and self.patch is None and not self._has_regions

    @property
    def layer(self) -> LayerChoice:
        return None

    def deliver(self, folder: Path, result: Result) -> Findings:
        assert self._repaired is not None
        with self.stopwatch.stage("exporting"):
            written = replace(self.original, file=self._repaired.write(folder, {}))
            findings = check_written(written, None, self.splits, exactly=True)
        with self.stopwatch.stage("measuring"):
            return self._measured_repair(written, written) + findings

    def _prepare(self) -> None:
        return None

    def _margin(self, result: Result | None = None) -> float:
        options, splits = self.settings.repair, self.splits
        if not (options.distill and options.scales_margin and splits.reference and splits.meaning == "classes"):
            return options.margin
        from ...suite.repair import MARGIN_FRACTION

        return max(options.margin, MARGIN_FRACTION * self.original.median_logit_margin(splits.reference))

    def _search(self) -> Result:
        from ...files.quantized import repair_quantized

        settings, splits, margin = self.settings, self.splits, self._margin()
        parts = [whole] if (whole := joined(splits.repair)) else splits.repair  # The check runs them as one batch too.
        result, self._repaired = repair_quantized(
            self.file,
            [*(property_of(part, margin, settings) for part in parts), *self.others.properties(margin)],
            reference=splits.reference.inputs if splits.reference else None,
            baseline=self.baseline_file,
            smallest_wins=settings.smallest_wins,
            time_limit=settings.repair.time_limit,
            progress=self.stopwatch.say,
        )
        return result
