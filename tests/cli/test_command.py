"""The command's uses, end to end. onnxruntime checks what it writes."""

import csv
import shutil
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from omegaconf import OmegaConf

import lightning_repair as lr
from lightning_repair import files

from ..files.helpers import changed_tensors, run_onnx, save_data, save_mlp, weights, wins

REPAIR = "model=net.onnx failures=bad.npz output=out"
RECORD = {"config.yaml", "logs", "metrics.json", "predictions.csv", "report.html"}


def names(folder):
    return {path.name for path in Path(folder).iterdir()}


def listed(role):
    """The row numbers that predictions.csv gives for a set."""
    with open("out/predictions.csv", encoding="utf-8-sig") as file:
        return [int(row["input"].split("[")[1][:-1]) for row in csv.DictReader(file) if row["set"] == role]


def test_a_repair_is_deployable_and_its_figures_are_true(command, failures):
    inputs, labels = failures
    near = np.repeat(inputs, 5, 0) + 0.05 * weights(20, 4)
    np.savez("near.npz", inputs=near, labels=np.repeat(labels, 5))
    run = command(REPAIR, "ordinary=ok.npz similar=near.npz")
    assert (run.code, run.err) == (0, "")
    assert names(".") == {"net.onnx", "bad.npz", "ok.npz", "near.npz", "out"}
    assert names("out") == RECORD | {"repaired.onnx", "patch.safetensors", "repair_set"}
    assert wins(run_onnx("out/repaired.onnx", inputs), labels).all()
    assert changed_tensors("net.onnx", "out/repaired.onnx") == {"w2", "b2"}
    assert onnx.load("net.onnx").graph.node == onnx.load("out/repaired.onnx").graph.node

    metrics, ordinary, held = run.metrics(), np.load("ok.npz"), listed("drawdown")
    lost = 1 - wins(run_onnx("out/repaired.onnx", ordinary["inputs"][held]), ordinary["labels"][held]).mean()
    before, after = (wins(run_onnx(m, near), np.repeat(labels, 5)).mean() for m in ("net.onnx", "out/repaired.onnx"))
    assert lost > 0
    assert metrics["repair/drawdown"] == metrics["repair/regressions"] == pytest.approx(lost)
    assert metrics["repair/generalization"] == pytest.approx(after - before)
    assert metrics["repair/efficacy"] == 1
    assert metrics["repair/drawdown_size"] + metrics["repair/reference_size"] == 200
    assert OmegaConf.load("out/config.yaml").model.path == "net.onnx"
    patched = lr.Patch.load("out/patch.safetensors").apply(files.load_model("net.onnx"))
    assert patched(torch.from_numpy(inputs)).argmax(1).tolist() == labels.tolist()


def test_nothing_that_guided_the_repair_is_measured(command, failures):
    inputs, labels = failures
    ok = np.load("ok.npz")
    everything = np.concatenate([ok["inputs"], ok["inputs"], inputs]).astype(np.float64)
    np.savez("mixed.npz", inputs=everything, labels=np.concatenate([ok["labels"], ok["labels"], labels]))
    np.save("some.npy", ok["inputs"][:50])
    assert command(REPAIR, "reference=some.npy ordinary=mixed.npz similar=mixed.npz").code == 0
    assert listed("drawdown") == listed("generalization") == [*range(50, 200), *range(250, 400)]

    shutil.rmtree("out")
    assert command(REPAIR, "ordinary=mixed.npz").code == 0
    held = listed("drawdown")
    assert 100 < len(held) < 300
    assert held[len(held) // 2 :] == [row + 200 for row in held[: len(held) // 2]]


def test_with_no_ordinary_data_synthetic_inputs_protect_the_other_predictions(command, failures):
    runs = [
        command("model=net.onnx failures=bad.npz", each) for each in ("output=a", "output=b repair.reference=false")
    ]
    assert all("\nWarning: " in run.out for run in runs)
    ok = np.load("ok.npz")
    guided, unguided = (wins(run_onnx(f"{each}/repaired.onnx", ok["inputs"]), ok["labels"]).sum() for each in "ab")
    assert guided > unguided


def test_the_settings_of_a_released_run_can_be_given_again(command, failures):
    folder = Path(__file__).parents[1] / "release/samples/088c94a/command"
    assert command([f"--config-path={folder}"], "output=out").code == 0


@pytest.mark.parametrize("classes", ["[c,d,é]", "{c:0,d:1,é:2}", "{0:c,1:d,2:é}"])
def test_accented_class_names(command, failures, classes):
    np.savez("named.npz", inputs=failures[0][:1], labels=["é"])
    assert "2 = é" in command(f"mode=verify model=net.onnx failures=named.npz classes={classes}").out


@pytest.mark.parametrize("plain", ["true", "false"])
def test_a_hidden_layer_behind_a_dead_relu(command, plain):
    save_mlp("net.onnx", batch=1, tail="Relu", last_bias=-20)
    inputs, labels = weights(3, 4), np.array([0, 1, 2])
    np.savez("bad.npz", inputs=inputs, labels=labels)
    assert not run_onnx("net.onnx", inputs).any()
    assert command(REPAIR, f"repair.layer=hidden repair.plain={plain}").code == 0
    outputs = run_onnx("out/repaired.onnx", inputs)
    assert wins(outputs, labels).all()
    assert outputs.min() >= 0
    old, new = onnx.load("net.onnx").graph, onnx.load("out/repaired.onnx").graph
    assert (new.input, new.output) == (old.input, old.output)
    assert (new.node == old.node) == (plain == "true") == lr.Patch.load("out/patch.safetensors").is_plain
    assert command("mode=verify model=out/repaired.onnx failures=bad.npz").code == 0
    assert command("mode=verify model=net.onnx patch=out/patch.safetensors").code == 0
    again = command("model=out/repaired.onnx keep=out output=again")
    assert again.code == 0 if plain == "true" else "as patch=" in again.err


@pytest.mark.parametrize(("tail", "threshold"), [("Sigmoid", 0.5), ("Relu", 0), (None, 0)])
def test_a_model_with_one_output(command, tail, threshold):
    save_mlp("net.onnx", tail=tail, classes=1)
    inputs = weights(6, 4)
    labels = run_onnx("net.onnx", inputs)[:, 0] <= threshold
    np.savez("bad.npz", inputs=inputs, labels=labels)
    run = command(REPAIR)
    assert run.metrics()["repair/failures"] == 6
    np.testing.assert_array_equal(run_onnx("out/repaired.onnx", inputs)[:, 0] > threshold, labels)


def test_segments_and_polygons_with_the_smallest_output_winning(command):
    save_mlp("net.onnx", batch=1)
    starts, corners = weights(2, 4), 3 + weights(1, 3, 4) / 2
    np.savez("bad.npz", starts=starts, ends=starts + 0.5, labels=[0, 1])
    np.savez("areas.npz", vertices=corners, allowed=[[False, True, True]])
    assert command("mode=verify model=net.onnx failures=bad.npz model.winner=smallest").code == 6
    run = command(REPAIR, "failures=areas.npz model.winner=smallest")
    assert (run.code, run.metrics()["repair/repair_size"]) == (0, 3)
    along = np.linspace(0, 0.5, 100, dtype=np.float32)[:, None]
    for label, start in enumerate(starts):
        assert wins(-run_onnx("out/repaired.onnx", start + along), np.full(100, label)).all()
    inside = np.random.default_rng(0).dirichlet([1, 1, 1], 200).astype(np.float32) @ corners[0]
    assert run_onnx("out/repaired.onnx", inside).argmin(1).min() > 0


@pytest.mark.parametrize("second", ["model=out/repaired.onnx keep=out", "model=net.onnx patch=out/patch.safetensors"])
def test_a_second_run_keeps_the_first_fixes(command, failures, second):
    inputs, labels = failures
    assert command(REPAIR).code == 0
    others = run_onnx("net.onnx", inputs).argmax(1)
    np.savez("bad.npz", inputs=inputs + 0.1, labels=others)  # pulls the other way, and replaces the first file
    assert command(second, "failures=bad.npz output=again").code == 0
    both = run_onnx("again/repaired.onnx", np.concatenate([inputs, inputs + 0.1]))
    assert wins(both, np.concatenate([labels, others])).all()
    assert command("mode=verify model=net.onnx failures=again/repair_set").code == 6


@pytest.mark.parametrize(
    ("setting", "code"),
    [("repair.max_change=1e-4", 3), ("repair.time_limit=0", 4), ("repair.max_drawdown=0 ordinary=ok.npz", 5)],
)
def test_a_failed_repair_has_its_own_exit_code_and_writes_no_model(command, failures, setting, code):
    assert command(REPAIR, setting).code == code
    assert names("out") == RECORD


def test_one_input_with_two_labels_is_infeasible_in_any_layer(command, failures):
    inputs, labels = failures
    np.savez("other.npz", inputs=inputs[2:3], labels=(labels[2:3] + 1) % 3)
    run = command(REPAIR, "failures=other.npz repair.layer=hidden")
    assert run.code == 3
    assert "bad.npz[2], other.npz[0]" in run.out


def test_verify_is_a_release_gate(command, failures):
    assert command(REPAIR, "ordinary=ok.npz").code == 0
    before = names(".")
    gate = "mode=verify failures=bad.npz ordinary=ok.npz"
    assert command(gate, "model=net.onnx").code == 6
    assert command(gate, "model=out/repaired.onnx").code == 0
    assert command(gate, "model=out/repaired.onnx baseline=net.onnx repair.max_drawdown=0").code == 5
    assert names(".") == before
    run = command(gate, "model=net.onnx patch=out/patch.safetensors output=checked")
    assert run.metrics("checked")["repair/drawdown"] == run.metrics("out")["repair/drawdown"]


def test_layers_and_help(command, failures, capfd):
    assert command("mode=layers model=net.onnx").out.split() == ["layer", "weights", "hidden", "120", "head", "75"]
    with pytest.raises(SystemExit):
        command("--help")
    assert "mode=verify" in capfd.readouterr().out


@pytest.mark.parametrize("name", ["a b, é [1] (x)={y}", 'it\'s "so" ${HOME} #1 a\\', "123"])
def test_paths_need_no_quoting_for_hydra(command, failures, name):
    Path(name).mkdir()
    model, data = shutil.copy("net.onnx", f"{name}/{name}.onnx"), shutil.copy("bad.npz", f"{name}/{name}.npz")
    assert command([f"model={model}", f"failures={data}", f"output={name}/{name}"]).code == 0
    assert Path(name, name, "repaired.onnx").is_file()


def test_tables_of_features_with_named_classes(command, failures):
    inputs, labels = failures
    rows = [";".join([*map(str, row), "cde"[label], "checked"]) for row, label in zip(inputs, labels, strict=True)]
    Path("bad.csv").write_text("\n".join(["March", "p;q;r;s;Class;note", *rows]).replace(".", ","), "utf-16")
    run = command("model=net.onnx failures=bad.csv classes={c:0,d:1,e:2} output=out")
    assert "in this order: p, q, r, s" in run.out
    assert wins(run_onnx("out/repaired.onnx", inputs), labels).all()


def test_a_sweep_gives_each_run_a_folder(command, failures):
    run = command("--multirun", REPAIR, "repair.norm=l1,l2 logger=none")
    assert run.code == 0
    assert run.metrics("out/0")["repair/changed_weights"] < run.metrics("out/1")["repair/changed_weights"]


def test_bad_files_get_one_line(refused, command, failures):
    inputs, labels = failures
    Path("cut.onnx").write_bytes(Path("net.onnx").read_bytes()[:300])
    Path("cut.npz").write_bytes(Path("bad.npz").read_bytes()[:300])
    shutil.copy("bad.npz", "zip.onnx")
    np.savez("wide.npz", inputs=weights(2, 5), labels=[0, 1])
    np.savez("high.npz", inputs=inputs + 1, labels=labels + 3)
    for model, cause in (("cut.onnx", "not a whole ONNX"), ("zip.onnx", "not a whole ONNX"), ("no", "does not exist")):
        refused(cause, f"model={model} failures=bad.npz")
    refused("not a known kind of model", "model=bad.npz failures=bad.npz")
    refused("not a known kind of data", "model=net.onnx failures=net.onnx")
    refused("not a whole .npz", "model=net.onnx failures=cut.npz")
    refused("shape (5,), but the model takes (4,)", REPAIR, "ordinary=wide.npz")
    refused("classes are 0 to 2", REPAIR, "similar=high.npz")
    refused("lists 2 names, and the model has 3 outputs", REPAIR, "classes=[cat,dog]")

    assert command(REPAIR).code == 0
    save_data(save_mlp("other.onnx", seed=1), "new.npz", 2, wrong=True, seed=2)
    for mode in ("repair", "verify"):
        refused("other weights", f"mode={mode} model=other.onnx failures=new.npz patch=out/patch.safetensors")
    refused("truncated or not a safetensors", "mode=verify model=net.onnx failures=bad.npz patch=cut.npz")


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("layer=head", "Did you mean repair.layer?"),
        ("+margin=1", "Did you mean repair.margin?"),
        ("trainer.devices=2", "one process"),
        ("repair.layer=tail", "hidden, head"),
        ("repair.norm=l3", "l1+linf"),
        ("repair.margin=wide", "repair.margin"),
        ("repair.max_drawdown=0.1", "ordinary=FILE"),
        ("data.size=[1,", "cannot be read"),
        ("logger=paper", "Could not find"),
        ("trainer.accelerator=abacus", "trainer"),
        ("mode=mend", "repair, verify, layers"),
        ("stray.npz", "not a setting"),
    ],
)
def test_bad_settings_get_one_line(refused, failures, setting, cause):
    refused(cause, REPAIR, setting)


def test_files_need_a_model_and_a_model_needs_files(refused, failures):
    refused("Add model=FILE", "failures=bad.npz")
    refused("Add failures=FILE", "model=net.onnx")
