import csv
import gzip
import json
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pytest
import torch

from lightning_repair import RepairError
from lightning_repair.files import Classes
from lightning_repair.files.classes import read_classes
from lightning_repair.files.data.labels import LabelReader
from lightning_repair.files.data.options import DataOptions
from lightning_repair.files.data.prompts import read_prompts
from lightning_repair.files.data.reader import DataReader
from lightning_repair.files.data.texts import texts_and_labels
from lightning_repair.files.models.model_file import ModelFile
from lightning_repair.files.tables import read_table
from lightning_repair.files.tables.columns import TableColumns

CLEAN = "größe,speed,label\n1.5,-20,café\n0.25,3e2,dog\n"
CLASSES = Classes({"dog": 7, "café": 2})


class Linear(ModelFile):
    name = "net"

    def __init__(self, features):
        self.sample_shape, self.dtype = (features,), torch.float64

    def module(self, example=None):
        return torch.nn.Linear(self.sample_shape[0], 8).double()

    def write(self, folder, weights):
        raise AssertionError


def read(tmp_path, content, encoding=None, count=2, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return DataReader(Linear(count), CLASSES, DataOptions(encoding=encoding, **options)).read(path)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        gzip.compress(CLEAN.encode(), mtime=0),
        '"a" "b" "label"\n"one" 1.5 -20 2\n"two" 0.25 300 7\n',
        "a,b,label\none,1.5,-20,2\ntwo,0.25,300,7\n",
        "Failures, March, 2nd try\n" + CLEAN.replace("label", "target"),
        "a,b,label,expected\n1.5,-20,2,café\n0.25,300,7,dog\n",
        CLEAN.replace("label", "correct"),
        "shop_id,b,predicted,confidence,label\n1.5,-20,7,0.5,2\n0.25,300,2,0.5,7\n",
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace("1.5", '"1,5"').replace("0.25", '"0,25"'),
        "Failures of March\n\n" + CLEAN,
        "Failures, March\n" + CLEAN,
        "Failures,,\n,,\n" + CLEAN.replace("\n0", "\n\n,,\n0") + ",,\n",
        CLEAN.upper(),
        CLEAN.replace(",", " , ").replace("\n", ",\n").replace("-", "−").replace("é", "e\u0301"),
        "1.5,-20,2\n0.25,300,7.0",
        ",label,a,b\n0,2,1.5,-20\n1,7,0.25,300\n",
    ],
)
def test_every_spelling_gives_the_same_table(tmp_path, content):
    examples = read(tmp_path, content)
    assert examples.inputs.tolist() == [[1.5, -20], [0.25, 300]]
    assert examples.labels.tolist() == [2, 7]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.encode("cp1252"), "line 1, is not utf-8.*data.encoding"),
        (CLEAN.replace("3e2", ""), "line 3: column 2 is empty"),
        (CLEAN.replace("3e2", "nan"), "line 3: column 2 holds 'nan'"),
        (CLEAN.replace("3e2", '"3,5"'), "line 3: column 2 holds '3,5'"),
        (CLEAN + "1,2,3,dog\n", "line 4, has 4 cells"),
        (CLEAN.replace("dog", "wolf"), "line 3: which output is the class 'wolf'"),
        ("a,b,kind\n1.5,2.5,2\n", "data.label_column"),
        ("a;b;label\n1,234;1;2\n", "'1,234' could have.*data.decimal"),
        ("x,y,kind\n1,2,3\n", "'y' could be a label"),
        ("a,b,label\n", "no rows"),
        ("1.5,2\n1.5,2,2\n1.5,2,7\n", "line 1"),
        (CLEAN.encode() + b"1,2,dog\n" * 3000 + b"1,2,caf\xe9\n", "line 3004, is not utf-8"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cannot be read"),
        ("a,b,label\n1,5,2,5,0\n3,5,1,25,1\n", "line 2, has 5 cells"),
        ("a,category,true_label\n1.5,1,0\n3.5,2,1\n", "data.label_column=true_label"),
        ("a,b,label,expected\n1,2,dog,\n3,4,dog,café\n", "data.label_column=expected"),
        ("a,b,predicted,answer\n1,2,dog,2\n3,4,café,7\n", "data.label_column"),
        ("user_id,a,confidence,label\n7,1.5,0.3,0\n7,3.5,0.2,1\n", "user_id, confidence.*data.features"),
        (b"\x89PNG\0\0\xff", "not a text file"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_an_ambiguous_table_is_refused_with_its_cause(tmp_path, content, cause):
    with pytest.raises(RepairError, match=cause):
        read(tmp_path, content)


def test_options_settle_what_a_table_leaves_open(tmp_path):
    assert read(tmp_path, CLEAN.encode("cp1252"), "cp1252").labels.tolist() == [2, 7]
    assert read(tmp_path, "a;label\n1,234;2\n", count=1, decimal="comma").inputs.item() == 1.234
    assert read(tmp_path, "a;label\n1,234;2\n", count=1, decimal="point").inputs.item() == 1234
    assert read(tmp_path, "a;label\n1.234;2\n1.234,5;2\n", count=1).inputs.tolist() == [[1234], [1234.5]]
    assert read(tmp_path, "Kind,a\n7,1\n", count=1, label_column=["kind"]).labels.tolist() == [7]


@pytest.mark.parametrize(
    ("header", "column", "features"),
    [("user_id,a,label", "user_id", ["user_id", "a"]), ("a,b,confidence,label", "confidence", ["a", "b"])],
)
def test_a_column_that_only_the_number_of_features_decides_on_is_noted(tmp_path, header, column, features):
    (path := tmp_path / "t.csv").write_text(header + ("\n" + "7," * header.count(",") + "0") * 2)
    guessing, told = DataReader(Linear(2)), DataReader(Linear(2), options=DataOptions(features=features))
    assert guessing.read(path).features == told.read(path).features == features
    assert [column in note for note in guessing.notes] == [True]
    assert not told.notes


@pytest.mark.parametrize("options", [{}, {"tolerance": [1.0]}])
def test_a_feature_may_be_named_like_a_true_label(tmp_path, options):
    examples = read(tmp_path, "a,gold,target\n1.5,20,2\n0.5,300,7\n", **options)
    assert (examples.features, examples.labels.flatten().tolist()) == (["a", "gold"], [2, 7])


def test_a_skipped_title_is_reported(tmp_path):
    assert any("above line 3" in fact for fact in read(tmp_path, "Failures\n\n" + CLEAN).facts)
    assert not any("above" in fact for fact in read(tmp_path, CLEAN).facts)


def test_numbered_label_columns_go_by_their_numbers(tmp_path):
    assert read(tmp_path, "a,label_10,label_2,label_1\n1,1,1,0\n", count=1).labels.tolist() == [[0, 1, 1]]


def test_a_target_is_not_read_with_another_decimal_mark_than_the_features(tmp_path):
    content = "a\tlabel\n1,5\t1.234\n"
    with pytest.raises(RepairError, match="decimal"):
        read(tmp_path, content, count=1, tolerance=[1.0])
    assert read(tmp_path, content, count=1, tolerance=[1.0], decimal="comma").labels.item() == 1234


def test_large_whole_numbers_are_scaled_exactly(tmp_path):
    examples = read(tmp_path, "time,label\n1700000051,0\n", count=1, mean=[1700000050.0], std=[2.0])
    assert examples.inputs.item() == 0.5


def prompts(tmp_path, content):
    (path := tmp_path / "prompts.csv").write_text(content)
    return read_prompts(path, DataOptions(), needs_targets=True)


def texts(tmp_path, content):
    (path := tmp_path / "texts.csv").write_text(content, encoding="utf-8")
    columns = TableColumns.read(path, DataOptions(), CLASSES)
    found, labelling, _ = texts_and_labels(columns, LabelReader.of(CLASSES, DataOptions()))
    return found, labelling.labels.tolist()


def test_a_header_may_have_long_names(tmp_path):
    assert texts(tmp_path, "What was said,Kind\nIt barks,dog\nA cup,café\n") == ([["It barks", "A cup"]], [7, 2])
    for header in ("prompt,completion", "question,answer"):
        assert prompts(tmp_path, f"{header},why it failed\nSky is,blue,too rare\n").targets == [" blue"]


def test_the_header_of_a_single_column_is_no_prompt(tmp_path):
    (path := tmp_path / "kept.csv").write_text("prompt\nSky is\nGrass is\n")
    assert read_prompts(path, DataOptions(), needs_targets=False).texts == ["Sky is", "Grass is"]


@pytest.mark.parametrize("reader", [texts, prompts])
def test_predictions_are_not_the_labels_for_lack_of_another_column(tmp_path, reader):
    with pytest.raises(RepairError, match="label_column"):
        reader(tmp_path, "text,predicted\nIt barks,dog\n")


def test_a_target_that_is_a_usual_column_name_does_not_start_the_table(tmp_path):
    found = prompts(tmp_path, "question,answer\nSky is,blue\nThe keyword is,class\nGrass is,green\n")
    assert found.targets == [" blue", " class", " green"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("prompt,target\nHello, my name is,Bob\nWell, the sky is,blue\n", "quotation marks"),
        ("prompt,target\nWell, my name is,Bob\nWell, the sky is,blue\n", "quotation marks"),
        ('prompt\nSay "hi"\nWell, no\nOh, yes\n', "quotation marks"),
        ("Where is my card?,arrival\nI lost my card,loss\n", "data.header"),
    ],
)
def test_texts_are_neither_cut_at_a_comma_nor_taken_for_a_header(tmp_path, content, cause):
    with pytest.raises(RepairError, match=cause):
        prompts(tmp_path, content)


@pytest.mark.parametrize("keys", ["01", "pq"])
def test_json_by_columns_keeps_a_row_that_its_first_column_lacks(tmp_path, keys):
    (path := tmp_path / "t.json").write_text(json.dumps({"a": {keys[0]: 5}, "label": dict.fromkeys(keys, 1)}))
    assert [row.cells for row in read_table(path).rows] == [("a", "label"), ("5", "1"), ("", "1")]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("classes.txt", "\ufeffant\r\nbig, black bear\r\nCat\r\n\r\n"),
        ("classes.csv", "index;name\n2;Cat\n0;ant\n"),
        ("classes.csv", "Index,count,Name\n2,10,Cat\n0,5,ant\n"),
        ("classes.csv", "Cat,2\nant,0\n"),
        ("classes.json", '["ant", "bear", "Cat"]'),
        ("classes.json", '{"Cat": 2, "ant": 0}'),
        ("classes.json", '{"0": ["n01", "ant"], "2": ["n03", "Cat"]}'),
    ],
)
def test_class_files(tmp_path, name, content):
    (tmp_path / name).write_bytes(content.encode())
    classes = read_classes(tmp_path / name)
    assert [classes.index(label, "") for label in ("cat", "ANT", "1")] == [2, 0, 1]
    assert classes.name(2) == "Cat"


def test_class_names_are_never_guessed():
    assert read_classes([1, 2, 3]).index("1", "") == 0
    with pytest.raises(RepairError, match="which output"):
        read_classes([1, 2, 3]).index("0", "")
    with pytest.raises(RepairError, match="more than one output"):
        read_classes(["crane", "dog", "crane"]).index("crane", "")
    read_classes({"cat": 1, "dog": 2}).check_count(3)
    read_classes({"cat": 0, "dog": 1, "unlabelled": 255}).check_count(2)
    with pytest.raises(RepairError, match="Count from 0"):
        read_classes({"cat": 1, "dog": 2, "fox": 3}).check_count(3)


def test_a_long_cell_is_read_and_the_csv_module_is_left_as_it_was(tmp_path):
    limit = csv.field_size_limit()
    examples = read(tmp_path, f'a,b,remark,label\n1,2,"{"word, " * limit}",dog\n3,4,short,café\n')
    assert examples.inputs.tolist() == [[1, 2], [3, 4]]
    assert csv.field_size_limit() == limit


@pytest.mark.parametrize("seed", range(3))
def test_a_long_ragged_table_has_the_cells_that_the_csv_module_finds(tmp_path, seed):
    generator = np.random.default_rng(seed)
    words = ["1", "2.5", " padded ", "", "a,b", "two\nlines", 'a "quote"', "é😀"]
    rows = [[f"c{n}" for n in range(39)] + ["label"]]
    rows += [["7", *generator.choice(words, generator.choice([20, 38, 38, 38])), "0"] for _ in range(700)]
    with (tmp_path / "t.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([["A title"], *rows])
    found = read_table(tmp_path / "t.csv").rows
    padded = [(*row, *[""] * (40 - len(row))) for row in rows]
    assert [row.raw for row in found] == padded
    assert (found[-1].raw, found[300:][5].raw) == (padded[-1], padded[305])
    assert list(found[250:].column(30)) == [row[30].strip() for row in padded[250:]]


def read_with_peak(tmp_path, content, count):
    """The examples, and the peak memory as a multiple of the file's size."""
    read(tmp_path, CLEAN)
    tracemalloc.start()
    examples = read(tmp_path, content, count=count)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return examples, peak / len(content)


def test_reading_takes_a_few_times_the_size_of_the_file_and_loses_no_digit(tmp_path):
    values = np.random.default_rng(0).normal(size=(6000, 20))
    values[:3000] = values[:3000].astype(np.float32)
    content = "".join(",".join(map(repr, row)) + ",dog\n" for row in values.tolist()).encode()
    examples, peak = read_with_peak(tmp_path, content, 20)
    assert np.array_equal(examples.inputs, values)
    assert peak < 3


def test_short_rows_take_little_more(tmp_path):
    content = "".join(f"{n}.5,100.25,200.125,300.0625,7\n" for n in range(20000)).encode()
    assert read_with_peak(tmp_path, content, 4)[1] < 4


@pytest.mark.parametrize(
    ("stored", "is_stale", "cell"),
    [
        ("><f>A2*10</f><v/>", False, None),
        ("><f>A2*10</f><v>0</v>", True, None),
        ("><f>A2*10</f><v>0</v>", False, "0"),
        ("><f>A2*10</f><v>10</v>", True, "10"),
        (' t="str"><f>""</f><v></v>', False, ""),
    ],
)
def test_a_formula_counts_only_with_its_calculated_value(tmp_path, stored, is_stale, cell):
    book = openpyxl.Workbook()
    book.calculation.fullCalcOnLoad = is_stale
    book.active.append(["a", "label"])
    book.active.append([1, 777])
    book.save(tmp_path / "plain.xlsx")
    with zipfile.ZipFile(tmp_path / "plain.xlsx") as plain, zipfile.ZipFile(tmp_path / "t.xlsx", "w") as edited:
        for name in plain.namelist():
            edited.writestr(name, plain.read(name).replace(b' t="n"><v>777</v>', stored.encode()))
    if cell is None:
        with pytest.raises(RepairError, match="B2"):
            read_table(tmp_path / "t.xlsx")
    else:
        assert read_table(tmp_path / "t.xlsx").rows[1].cells == ("1", cell)
