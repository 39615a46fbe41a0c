"""The task adapter that repairs an int8 ONNX file by editing the integers of its last layer."""

from dataclasses import replace
from pathlib import Path

from ...core.result import Result
from ...files.models.model_file import ModelFile
from ...files.quantized import repair_quantized
from ...suite.repair import MARGIN_FRACTION
from ..data.splits import joined
from .adapter import Findings
from .classifier_repair import ClassifierRepair
from .export import check_written
from .network import property_of


class QuantizedRepair(ClassifierRepair):
    """Only onnxruntime runs such a file. It has no PyTorch module, so its repair has no patch."""

    layer = _cache = None
    _repaired: ModelFile | None = None

    @property
    def can_edit(self) -> bool:
        """Whether editing integers does what was asked. Otherwise only a file that converts to PyTorch will do."""
        options = self.settings.repair
        is_default = options.norm == "l2" and options.max_change is None and options.plain != "false"
        return is_default and self.patch is None and not self._has_regions

    def deliver(self, folder: Path, result: Result) -> Findings:
        assert self._repaired is not None
        with self.stopwatch.stage("exporting"):
            written = replace(self.original, file=self._repaired.write(folder, {}))
            findings = check_written(written, None, self.splits, exactly=True)
        with self.stopwatch.stage("measuring"):
            return self._measured_repair(written, written) + findings

    def _margin(self, result: Result | None = None) -> float:
        options, splits = self.settings.repair, self.splits
        if not (options.distill and options.scales_margin and splits.reference and splits.meaning == "classes"):
            return options.margin
        return max(options.margin, MARGIN_FRACTION * self.original.median_logit_margin(splits.reference))

    def _search(self) -> Result:
        settings, splits, margin = self.settings, self.splits, self._margin()
        sets = [whole] if (whole := joined(splits.repair)) else splits.repair  # The check runs them as one batch too.
        result, self._repaired = repair_quantized(
            self.file,
            [*(property_of(each, margin, settings) for each in sets), *self.others.properties(margin)],
            reference=splits.reference.inputs if splits.reference else None,
            baseline=self.baseline_file,
            smallest_wins=settings.smallest_wins,
            time_limit=settings.repair.time_limit,
            progress=self.stopwatch.say,
        )
        return result
