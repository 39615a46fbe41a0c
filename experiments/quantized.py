"""Edit int8 ONNX files of converged networks, and count what that costs on the test split.

python -m experiments.quantized [TASK ...]
"""

import logging
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import onnxruntime
import torch
from onnxruntime import quantization
from torch import Tensor

import lightning_repair as lr
from lightning_repair.files.onnx.file import OnnxFile
from lightning_repair.files.quantized import repair_quantized

from .data import converged

CASES = {"letter": 80, "banking77": 80, "cnn": 20}
FORMATS: dict[str, dict[str, object] | None] = {
    "dynamic": None,
    "QDQ": {},
    "QDQ per channel": {"per_channel": True},
    "QOperator": {"quant_format": quantization.QuantFormat.QOperator, "activation_type": quantization.QuantType.QUInt8},
}
_REFERENCE, _CALIBRATION = 4000, 500  # training inputs


def quantize(source: Path, target: Path, options: dict[str, object] | None, inputs: Tensor) -> None:
    class Calibration(quantization.CalibrationDataReader):
        batches = iter([{"x": inputs.numpy()}])

        def get_next(self) -> dict[str, np.ndarray] | None:
            return next(self.batches, None)

    if options is None:
        quantization.quantize_dynamic(source, target)
    else:
        quantization.quantize_static(source, target, Calibration(), **options)


def outputs(path: Path, inputs: Tensor, batch: int = 1) -> Tensor:
    """What onnxruntime gives, with none of this package in between."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    session = onnxruntime.InferenceSession(path, options)
    return torch.cat([torch.from_numpy(session.run(None, {"x": some.numpy()})[0]) for some in inputs.split(batch)])


def measure(name: str, folder: Path) -> None:
    data, source = converged.splits(name), folder / "float.onnx"
    reference = data.train[0][torch.randperm(len(data.train[0]), generator=torch.manual_seed(0))[:_REFERENCE]]
    axes = {"input_names": ["x"], "dynamic_axes": {"x": {0: "batch"}}}
    torch.onnx.export(converged.network(name), (reference[:2],), source, dynamo=False, **axes)  # type: ignore[arg-type]
    (test, truth), exact = data.test, outputs(source, data.test[0], 256).argmax(1)
    for format_name, options in FORMATS.items():
        quantize(source, path := folder / "int8.onnx", options, reference[:_CALIBRATION])
        before = outputs(path, test).argmax(1)
        wrong = (outputs(path, data.val[0]).argmax(1) != data.val[1]).nonzero()[: CASES[name], 0]
        inputs, labels, start = data.val[0][wrong], data.val[1][wrong], time.process_time()
        spec = [lr.Points(inputs, lr.Labels(labels))]
        result, file = repair_quantized(OnnxFile(path), spec, reference=reference, progress=False)
        seconds = time.process_time() - start
        if file is None:
            print(f"| {name} | {format_name} | {result.message} |")
            continue
        written = file.write(folder, {}).path
        runs = [outputs(written, inputs, batch) for batch in (1, 5, len(inputs))]
        held = torch.stack([(run >= run.gather(1, labels[:, None])).sum(1) == 1 for run in runs]).all(0)
        after = outputs(written, test).argmax(1)
        file = repair_quantized(OnnxFile(path), [], reference=reference, baseline=OnnxFile(source), progress=False)[1]
        assert file is not None
        restored = outputs(file.write(folder, {}).path, test).argmax(1)
        cells = [
            f"{int(held.sum())} of {len(held)}",
            " → ".join(f"{(each == truth).double().mean():.2%}" for each in (before, after)),
            int(((before == truth) & (after != truth)).sum()),
            result.counts["deploy_rounds"],
            f"{seconds:.0f}",
            " → ".join(str(int((each != exact).sum())) for each in (before, restored)),
        ]
        print("|", " | ".join(map(str, [name, format_name, *cells])), "|", flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", DeprecationWarning)
    print("| task | format | cases held | test accuracy | negative flips | rounds | CPU seconds | flips from float |")
    print("|---" * 8 + "|")
    for task in sys.argv[1:] or CASES:
        with tempfile.TemporaryDirectory() as temporary:
            measure(task, Path(temporary))
