"""`deploy=`: the cases hold in the format that ships. The tests run each export themselves."""

import copy
import itertools

import numpy as np
import pytest
import torch
from torch import nn

import lightning_repair as lr

pytestmark = pytest.mark.filterwarnings("ignore")


def problem(outputs=5, count=20):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(8, 48), nn.ReLU(), nn.Linear(48, outputs)).eval()
    model[2].weight.data *= 20
    return model, torch.randn(count, 8), torch.randint(max(2, outputs), (count,))


def both_ways(deployed, x):
    with torch.no_grad():
        return [torch.as_tensor(deployed(x)), torch.cat([torch.as_tensor(deployed(row[None])) for row in x])]


def is_right(deployed, x, y):
    return all(torch.equal(scores.argmax(1), y) for scores in both_ways(deployed, x))


def torch_dynamic(model):
    return torch.ao.quantization.quantize_dynamic(model, {nn.Linear})


def torch_static(model):
    wrapped = torch.ao.quantization.QuantWrapper(model).eval()
    wrapped.qconfig = torch.ao.quantization.get_default_qconfig(torch.backends.quantized.engine)
    wrapped.qconfig = wrapped.qconfig._replace(activation=torch.ao.quantization.default_observer)
    prepared = torch.ao.quantization.prepare(wrapped)
    prepared(torch.randn(200, 8, generator=torch.Generator().manual_seed(1)))
    return torch.ao.quantization.convert(prepared)


def onnx_int8(folder, static):
    from onnxruntime import InferenceSession, quantization

    class Calibration(quantization.CalibrationDataReader):
        def __init__(self):
            self.batches = iter([{"x": np.random.default_rng(0).normal(size=(200, 8)).astype(np.float32)}])

        def get_next(self):
            return next(self.batches, None)

    def export(model):
        source, target = folder / "float.onnx", folder / "int8.onnx"
        options = {"input_names": ["x"], "dynamic_axes": {"x": {0: "n"}}, "dynamo": False}
        torch.onnx.export(model, (torch.zeros(2, 8),), source, **options)
        if static:
            quantization.quantize_static(source, target, Calibration())
        else:
            quantization.quantize_dynamic(source, target)
        session = InferenceSession(target)
        return lambda x: session.run(None, {"x": x.numpy()})[0]

    return export


@pytest.mark.parametrize("name", ["bfloat16", "torch dynamic", "torch static", "onnx dynamic", "onnx static"])
def test_fixes_that_an_export_undoes_hold_with_deploy(name, tmp_path):
    model, x, y = problem()
    exports = {"torch dynamic": torch_dynamic, "torch static": torch_static, "bfloat16": name}
    export = exports.get(name) or onnx_int8(tmp_path, "static" in name)
    again = (lambda m: lambda x: m.bfloat16()(x.bfloat16())) if name == "bfloat16" else export
    spec, before = lr.Points(x, lr.Labels(y, 1e-3)), copy.deepcopy(model.state_dict())
    minimal = lr.repair(model, spec, norm="l2")
    assert not is_right(again(minimal.model), x, y)

    result = lr.repair(model, spec, norm="l2", deploy=export)
    assert result.status is lr.Status.FEASIBLE
    assert result.patch.proof["status"] == "FEASIBLE"
    assert result.lower_bound <= minimal.objective <= result.objective
    assert is_right(result.deployed[0], x, y)
    assert is_right(again(result.patch.apply(model)), x, y)
    assert ("not a proof" in result.message) == ("dynamic" in name)
    assert all(torch.equal(value, before[key]) for key, value in model.state_dict().items())


def test_a_hidden_layer_holds_in_several_formats_as_ordinary_weights():
    model, x, y = problem(count=6)
    result = lr.repair(model, lr.Points(x, lr.Labels(y, 0.0)), "0", norm="l2", deploy=["float16", torch_dynamic])
    assert type(result.model) is nn.Sequential
    assert next(result.model.parameters()).dtype == torch.float32
    assert [is_right(each, x, y) for each in result.deployed] == [True, True]


def test_bounds_hold_after_rounding_with_no_tolerance_for_it():
    model, x, _ = problem(outputs=1)
    model[2].bias.data += 104
    result = lr.repair(model, lr.Points(x, lr.Bounds(upper=100.3)), norm="l2", deploy="bfloat16")
    assert all(outputs.double().max() <= 100.3 for outputs in both_ways(result.deployed[0], x))


@pytest.mark.parametrize("label", [0, 1])
def test_an_export_that_adds_a_sigmoid_is_read_as_probabilities(label):
    model, x, _ = problem(outputs=1)
    against = -0.3 if label else 0.3
    result = lr.repair(model, lr.Points(x, lr.Labels(label)), deploy=lambda m: lambda x: (m(x) + against).sigmoid())
    assert ((result.deployed[0](x) > 0.5) == bool(label)).all()


@pytest.mark.parametrize("error", [0.2, 0.42, 0.5])
@pytest.mark.parametrize("kind", ["logit", "dropped sigmoid", "token"])
def test_a_wrong_logit_between_zero_and_one_is_not_taken_for_a_probability(kind, error, tmp_path):
    model = (
        nn.Sequential(nn.Embedding(1, 1), nn.Flatten()) if kind == "token" else nn.Sequential(nn.Linear(1, 1, False))
    )
    model[0].weight.data.fill_(-0.07 if kind == "token" else 1.0)
    x = torch.zeros(1, 1, dtype=torch.long) if kind == "token" else torch.tensor([[-0.07]])
    suite = lr.Suite(tmp_path / "cases")
    suite.add(x, [0])
    given = nn.Sequential(model, nn.Sigmoid()) if kind == "dropped sigmoid" else model
    assert suite.check(given).holds
    assert not suite.check(given, deploy=lambda _: lambda x: model(x) + error).holds


def test_a_text_holds_alone_without_the_padding_of_its_batch():
    class Texts(nn.Embedding):
        def forward(self, input_ids, attention_mask):
            return (super().forward(input_ids) * attention_mask[..., None]).sum(1)

    def export(model):  # Its error depends on the length, as that of dynamic quantisation does.
        return lambda **batch: model(**batch) + torch.tensor([0.5, 0.0]) * (batch["input_ids"].shape[1] < 3)

    ids = torch.tensor([[1, 2, 3], [4, 0, 0]])
    model = Texts(5, 2)
    model.weight.data[4] = torch.tensor([1.0, 0.0])
    spec = lr.Points({"input_ids": ids, "attention_mask": (ids > 0).long()}, lr.Labels(1))
    (deployed,) = lr.repair(model, spec, norm="l2", deploy=export).deployed
    assert deployed(input_ids=ids[1:, :1], attention_mask=torch.ones(1, 1)).argmax() == 1


def test_a_case_that_cannot_hold_is_named_with_its_format():
    model, x, y = problem(count=4)
    x[3], y[2], y[3] = x[2] + 0.01, 0, 1

    def coarse_inputs(model):
        return lambda x: model(x.round())

    assert torch.equal(x[2].round(), x[3].round())
    result = lr.repair(model, lr.Points(x, lr.Labels(y)), norm="l2", deploy=coarse_inputs)
    assert (result.status, result.model, result.patch, result.deployed) == (lr.Status.UNKNOWN, None, None, ())
    assert {2, 3} & set(result.conflicts)
    assert "coarse_inputs" in result.message


def test_an_export_with_a_fixed_batch_size_is_tested_alone_and_says_so():
    model, x, y = problem(count=4)
    result = lr.repair(model, lr.Points(x, lr.Labels(y)), deploy=lambda m: lambda x: m(x.view(1, 8)))
    assert result.status is lr.Status.OPTIMAL
    assert "not tested" in result.message


@pytest.mark.parametrize(
    "deploy", ["int8", 16, nn.ReLU(), lambda m: None, lambda m: lambda x: m(x).argmax(1), lambda m: lambda x: 1 / 0]
)
def test_a_bad_format_is_refused(deploy):
    model, x, y = problem(count=4)
    with pytest.raises(lr.RepairError):
        lr.repair(model, lr.Points(x, lr.Labels(y)), deploy=deploy)


def test_regions_are_refused():
    model, x, y = problem(count=2)
    for kind, deploy in itertools.product([lr.Segments, lr.Boxes], ["float16", torch_dynamic]):
        with pytest.raises(lr.RepairError, match=kind.__name__):
            lr.repair(model, kind(x, x + 0.01, lr.Labels(y)), deploy=deploy)


@pytest.mark.parametrize("quantize", [torch_dynamic, torch_static])
def test_verify_agrees_with_a_quantised_model_alone_and_in_a_batch(quantize):
    model, x, y = problem(count=8)
    x[0] *= 5
    spec = lr.Points(x, lr.Labels(y, 0.0))
    quantized = quantize(lr.repair(model, spec, norm="l2").model)
    runs = both_ways(quantized, x)
    wrong = sum(((scores >= scores.gather(1, y[:, None])).sum(1) > 1) for scores in runs)
    report = lr.verify(quantized, spec)
    assert report.failing == tuple(wrong.nonzero()[:, 0].tolist()) != ()
    assert torch.equal(report.counterexamples, x[list(report.failing)])
    assert bool(report.notes) == (quantize is torch_dynamic)
    with pytest.raises(lr.RepairError, match="quantised"):
        lr.repair(quantized, spec)
    with pytest.raises(lr.RepairError, match="quantised"):
        lr.verify(quantized, lr.Segments(x, x + 0.01, lr.Labels(y)))


def test_a_masked_logit_hides_no_dependence_on_the_batch():
    def export(module):
        return lambda batch: (module(batch) + 0.01 * batch.mean()).masked_fill(torch.arange(5) == 4, -1e9)

    model, x, y = problem(count=5)
    assert "not a proof" in lr.repair(model, lr.Points(x, lr.Labels(y % 4)), norm="l2", deploy=export).message


@pytest.mark.parametrize("export", [torch_dynamic, torch_static, "bfloat16"])
def test_a_single_case_shows_a_dependence_on_the_batch(export):
    model, x, y = problem(count=1)
    result = lr.repair(model, lr.Points(x, lr.Labels(y)), norm="l2", deploy=export)
    assert result.model is not None
    assert ("not a proof" in result.message) == (export is torch_dynamic)
