"""A data file that is added with no model reads, from the suite, as it does by itself."""

from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

import lightning_repair as lr
from lightning_repair import files
from lightning_repair.files.classes import read_classes
from lightning_repair.files.data.labels import fitted
from lightning_repair.files.data.options import DataOptions
from lightning_repair.files.data.reader import DataReader
from lightning_repair.files.models.model_file import ModelFile
from lightning_repair.suite.examples import read_suite
from lightning_repair.suite.importing import add_files

RELEASED = Path(__file__).parents[1] / "release" / "samples"
PETS = read_classes(["cat", "dog", "fox"])


class Stub(ModelFile):
    name = "the model"

    def __init__(self, shape, **fields):
        vars(self).update(fields, sample_shape=shape)

    def module(self, example=None):
        return nn.Sequential(nn.Flatten(), nn.Linear(int(np.prod(self.sample_shape)), 3))

    def write(self, folder, weights):
        raise NotImplementedError


def lengths(texts, pairs):
    return torch.tensor([[len(text), len(pairs[n]) if pairs else 0] for n, text in enumerate(texts)])


TABLES = {
    "names": ("id,a,b,pred,remark,label\nT1,1,2.5,0,odd one,fox\nT2,3,4,1,fine,cat\n", {}),
    "indices": ("a;b;class\n1,5;2;2.0\n3;4;0\n", {"mean": [1.0]}),
    "no header": ("1.5,2,1\n3,4.5,0\n", {"label_column": ["last"], "std": [2.0]}),
    "tags": ("a,b,label\n1,2,dog;cat\n3,4,dog\n", {"task": "multilabel"}),
    "multilabel": ("a,b,label_0,label_1,label_2\n1,2,1,1,\n3,4,0,0,0\n", {}),
    "one-hot": ("a,b,label_0,label_1,label_2\n1,2,0,1,0\n3,4,0,0,1\n", {"task": "multiclass"}),
    "values": ("a,b,label_0,label_1,label_2\n1,2,0.5,,3\n3,4,1,2,3\n", {"tolerance": [0.1]}),
    "texts": ('text,score,label\n"one, two",0.5,dog\nthree,0.1,fox\n', {}),
    "pairs": ("premise,hypothesis,label\nit rains,it is wet,1\nno,yes,0\n", {}),
}


def test_single_labels_are_read_as_a_multilabel_model_needs_them(tmp_path):
    (path := tmp_path / "rows.csv").write_text("a,b,label\n1,2,dog\n3,4,fox\n")
    add_files(suite := lr.Suite(tmp_path / "cases"), [path], DataOptions())
    reader = DataReader(Stub((2,), task="multilabel"), PETS)
    (stored,), direct = read_suite(suite, reader)[0], reader.read(path)
    assert (stored.meaning, stored.labels.tolist()) == (direct.meaning, [[0, 1, 0], [0, 0, 1]])


def test_several_classes_in_a_cell_are_not_stored_as_one_name(tmp_path):
    (path := tmp_path / "rows.csv").write_text("a,b,label\n1,2,dog;cat\n")
    with pytest.raises(lr.RepairError, match="multilabel"):
        add_files(lr.Suite(tmp_path / "cases"), [path], DataOptions())


def assert_reads_alike(tmp_path, path, model, **options):
    suite = lr.Suite(tmp_path / "cases")
    new, repeated, _ = add_files(suite, [path], DataOptions(**options))
    assert (new, repeated) == (suite.ids, 0)
    assert add_files(suite, [path], DataOptions(**options))[:2] == ((), len(new))
    scaling = {name: value for name, value in options.items() if name in ("mean", "std", "divide_by")}
    (stored,), rest = read_suite(lr.Suite(suite.path), DataReader(model, PETS, DataOptions(**scaling)))
    direct = DataReader(model, PETS, DataOptions(**options)).read(path)
    stored, direct = (fitted(each, 3, task="auto", ends_in_sigmoid=False) for each in (stored, direct))
    assert not len(rest)
    assert tuple(stored.names) == suite.ids
    assert (stored.kind, stored.meaning, list(stored.tolerance)) == (direct.kind, direct.meaning, [*direct.tolerance])
    torch.testing.assert_close((stored.corners, stored.labels), (direct.corners, direct.labels), equal_nan=True)
    return suite


@pytest.mark.parametrize("name", TABLES)
def test_tables(tmp_path, name):
    (path := tmp_path / "bad.csv").write_text(TABLES[name][0])
    model = Stub((2,), tokenize=lengths if name in ("texts", "pairs") else None)
    suite = assert_reads_alike(tmp_path, path, model, **TABLES[name][1])
    assert suite.ids == ("T1", "T2") if name == "names" else "bad.csv, line" in suite.cases[0].note


@pytest.mark.parametrize("name", ["pixels", "segments"])
def test_arrays(tmp_path, name):
    x = np.random.randint(256, size=(2, 3, 2))
    if name == "pixels":
        np.savez(tmp_path / "bad.npz", x=x[0].astype(np.uint8), y=np.array(["dog", "cat", "dog"]))
    else:
        np.savez(tmp_path / "bad.npz", starts=x[0] / 7, ends=x[1] / 7, allowed=np.array([[1, 1, 0]] * 3, dtype=bool))
    assert_reads_alike(tmp_path, tmp_path / "bad.npz", Stub((2,)), **({"divide_by": 255} if name == "pixels" else {}))


def test_images(tmp_path):
    for name, colour in (("fox", "red"), ("cat", "grey")):
        (tmp_path / "photos" / name).mkdir(parents=True)
        Image.new("RGB", (9, 7), colour).save(tmp_path / "photos" / name / "1.png")
    assert_reads_alike(tmp_path, tmp_path / "photos", Stub((3, 4, 4)), mean=[0.5])


def test_a_later_table_is_matched_by_name_and_brings_its_tags_and_notes(tmp_path):
    (tmp_path / "1.csv").write_text("a,b,label\n1,0,0\n")
    (tmp_path / "2.csv").write_text("label,note,B,other,a,tags\n1,seen twice,5,x,2,eu; vip\n")
    (tmp_path / "3.csv").write_text("a,c,label\n1,0,0\n")
    suite = lr.Suite(tmp_path / "cases")
    suite.add(tmp_path / "1.csv")
    suite.add(str(tmp_path / "2.csv"), tags="week 2")
    case = suite.cases[1]
    assert (case.content, case.tags, case.note) == ({"a": 2, "b": 5}, ("eu", "vip", "week 2"), "seen twice")
    assert suite.check(nn.Identity()).holds
    with pytest.raises(lr.RepairError, match="lacks the column b"):
        suite.add(tmp_path / "3.csv")


@pytest.mark.parametrize("run", ["command", "command_multilabel", "command_values"])
def test_a_released_repair_set_is_added_in_one_call(tmp_path, run):
    folder = RELEASED / "088c94a" / run
    suite = lr.Suite(tmp_path / "cases")
    assert suite.add(folder / "repair_set") == suite.add(folder) == suite.ids
    saved = np.load(folder / "repair_set" / "part-0.npz")["inputs"]
    assert np.array_equal(suite.properties()[0].inputs[: len(saved)], saved)
    before = files.load_model(RELEASED / "088c94a" / ("net.onnx" if run == "command" else "scores.onnx"))
    assert not suite.check(before).holds


def test_what_no_data_file_could_state_is_left_for_the_suite_to_check(tmp_path):
    suite = lr.Suite(tmp_path / "cases")
    suite.add(["ab", "abc"], lr.Bounds(upper=2.5), ids=["short", "long"])
    suite.add(["a"], [0], ids="plain")
    model = Stub((2,), tokenize=lambda *texts: lengths(*texts).float())
    (examples,), rest = read_suite(suite, DataReader(model))
    assert examples.names == ["plain"]
    assert rest.check(nn.Identity()).failing == ("long",)
