"""Images, arrays and .nnet files."""

import io
import zipfile

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision import transforms

from lightning_repair import RepairError, files
from lightning_repair.files.data.images import open_image
from lightning_repair.files.data.labels import fitted
from lightning_repair.files.data.options import DataOptions
from lightning_repair.files.data.reader import DataReader
from lightning_repair.files.models.nnet import NNetFile
from lightning_repair.files.onnx.file import OnnxFile

from .helpers import NNET, node, run_nnet, save_graph, weights

PIXELS = np.random.default_rng(0).integers(0, 256, (6, 8, 3), dtype=np.uint8)
PHOTO = Image.fromarray(PIXELS)


def reader(tmp_path, *shape, classes=None, **options):
    nodes = [node("Flatten", ["x"], ["a"]), node("MatMul", ["a", "w"], ["y"])]
    path = save_graph(tmp_path / "net.onnx", nodes, {"w": weights(int(np.prod(shape)), 3)}, [1, *shape], [1, 3])
    return DataReader(OnnxFile(path), files.Classes(classes or {}), DataOptions(**options))


def save_photo(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    PHOTO.save(path, "png")


def test_images_look_the_same_in_every_mode(tmp_path):
    grey = PHOTO.convert("L")
    exif = Image.Exif()
    exif[0x0112] = 6
    cases = {
        "alpha.png": (PHOTO.convert("RGBA"), {}, PHOTO),
        "clear.png": (Image.new("RGBA", (8, 6)), {}, Image.new("RGB", (8, 6), "white")),
        "cmyk.tif": (PHOTO.convert("CMYK"), {}, PHOTO),
        "grey.png": (grey, {}, grey),
        "deep.png": (Image.fromarray(np.asarray(grey).astype(np.uint16) * 257), {}, grey),
        "palette.gif": (PHOTO.quantize(), {}, PHOTO.quantize()),
        "turned.png": (PHOTO.transpose(Image.Transpose.ROTATE_90), {"exif": exif}, PHOTO),
    }
    for name, (stored, options, expected) in cases.items():
        stored.save(tmp_path / name, **options)
        np.testing.assert_array_equal(open_image(tmp_path / name), expected.convert("RGB"), name)


def test_preprocessing_matches_torchvision():
    mean, std = [0.4, 0.5, 0.6], [0.2, 0.3, 0.4]
    steps = transforms.Resize(5), transforms.CenterCrop(4), transforms.ToTensor(), transforms.Normalize(mean, std)
    ours = files.Preprocessing((4, 4), resize=5, mean=mean, std=std)
    torch.testing.assert_close(ours(PHOTO), transforms.Compose(steps)(PHOTO))
    caffe = files.Preprocessing((6, 8), scale=1, mean=(1, 2, 3), channels="bgr", channels_last=True)
    np.testing.assert_array_equal(caffe(PHOTO), PIXELS[..., ::-1].astype(float) - [1, 2, 3])


def test_class_folders_are_never_renumbered(tmp_path):
    for name in ("701/a.PNG", "Tench/more/b.jpg", "Tench/._b.jpg", ".cache/c.png", "701/Thumbs.db", "__MACOSX/d.png"):
        save_photo(tmp_path / "photos" / name)
    paths, labels = files.list_images(tmp_path / "photos", files.Classes({"tench": 12}))
    assert ([path.name for path in paths], labels.tolist()) == (["a.PNG", "b.jpg"], [701, 12])
    with pytest.raises(RepairError, match="'Tench'"):
        files.list_images(tmp_path / "photos")


def test_a_list_of_images_made_on_windows(tmp_path):
    for name in ("Field/é, 1.png", "Field/2.png", "other/3.png"):
        save_photo(tmp_path / name)
    text = 'Photos\r\nLabel;Path\r\n2;"field\\É, 1.PNG"\r\n\r\n0;Field/2.png\r\n1;other/3.png\r\n'
    (tmp_path / "labels.csv").write_text(text, "utf-16")
    examples = reader(tmp_path, 3, 6, 8).read(tmp_path / "labels.csv")
    assert examples.labels.tolist() == [2, 0, 1]
    np.testing.assert_allclose(examples.inputs[0], PIXELS.transpose(2, 0, 1) / 255, atol=1e-6)
    assert files.list_images(tmp_path / "Field")[1].tolist() == [2, 0]
    save_photo(tmp_path / "Field/unlisted.png")
    with pytest.raises(RepairError, match="has no row"):
        files.list_images(tmp_path / "Field")


@pytest.mark.parametrize("shape", [(1, 6, 8), (6, 8, 1), (6, 8), (48,), (48, 1)])
def test_images_take_the_shape_of_a_greyscale_model(tmp_path, shape):
    save_photo(tmp_path / "photos/1/a.png")
    examples = reader(tmp_path, *shape, size=[6, 8] if 48 in shape else None).read(tmp_path / "photos")
    np.testing.assert_allclose(examples.inputs[0], np.reshape(PHOTO.convert("L"), shape) / 255, atol=1e-6)


def test_damaged_and_huge_images_are_refused(tmp_path):
    save_photo(tmp_path / "a.png")
    (tmp_path / "cut.png").write_bytes((tmp_path / "a.png").read_bytes()[:90])
    with pytest.raises(RepairError, match="not a whole image"):
        open_image(tmp_path / "cut.png")
    (tmp_path / "huge.pgm").write_bytes(b"P5 9000 9000 255 ")
    with pytest.raises(RepairError, match="9000 × 9000"):
        open_image(tmp_path / "huge.pgm")


VALUES = np.arange(12).reshape(2, 2, 3) * 20


@pytest.mark.parametrize(
    "arrays",
    [
        {"inputs": VALUES / 255, "labels": [2.0, 0.0]},
        {"Inputs": VALUES.astype(np.uint8), "LABELS": np.uint8([[2], [0]])},
        {"inputs": (VALUES / 255).astype(">f4").reshape(2, 6), "labels": [[0, 0, 1], [1, 0, 0]]},
        {"inputs": np.asfortranarray(VALUES / 255), "labels": ["Dog", "0"], "notes": np.array([{}, {}])},
    ],
)
def test_arrays_of_any_type_give_the_same_examples(tmp_path, arrays):
    np.savez_compressed(tmp_path / "data.npz", **arrays)
    examples = reader(tmp_path, 1, 2, 3, classes={"dog": 2}, divide_by=255).read(tmp_path / "data.npz")
    assert torch.equal(examples.inputs, torch.tensor(VALUES / 255, dtype=torch.float32)[:, None])
    assert fitted(examples, 3, task="auto", ends_in_sigmoid=False).labels.tolist() == [2, 0]


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"inputs": VALUES.astype(np.uint8), "labels": [0, 1]}, "uint8.*divide_by"),
        ({"inputs": VALUES.reshape(2, 2, 3, 1)[:, :1], "labels": [0, 1]}, r"shape \(1, 3, 1\).*takes \(1, 2, 3\)"),
        ({"inputs": VALUES.reshape(2, 3, 2), "labels": [0, 1]}, "but the model takes"),
        ({"inputs": VALUES, "labels": [0]}, "2 points and 1 labels"),
        ({"inputs": VALUES, "labels": [0.5, 1]}, "not classes"),
        ({"inputs": VALUES, "labels": [-1, 1]}, "not classes"),
        ({"inputs": VALUES}, "no array 'labels'"),
        ({"p": VALUES, "q": VALUES + 1, "y": [0, 1]}, "holds the arrays p, q, y.*data.arrays"),
        ({"starts": VALUES, "labels": [0, 1]}, "'starts' and 'ends'"),
        ({"inputs": VALUES[:0], "labels": []}, "not empty"),
        ({"inputs": VALUES * 1e300, "labels": [0, 1]}, r"data.npz\[0\].*too large"),
        ({"inputs": np.array([{}, {}]), "labels": [0, 1]}, "pickled"),
    ],
)
def test_bad_arrays_are_refused(tmp_path, arrays, cause):
    np.savez(tmp_path / "data.npz", **arrays)
    with pytest.raises(RepairError, match=cause):
        reader(tmp_path, 1, 2, 3).read(tmp_path / "data.npz")


@pytest.mark.parametrize(("rows", "cause"), [(10**12, "over the limit"), (10**6, "cut short")])
def test_an_array_is_sized_up_before_it_is_read(tmp_path, rows, cause):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f4", "fortran_order": False, "shape": (rows, 6)})
    with zipfile.ZipFile(tmp_path / "data.npz", "w") as archive:
        archive.writestr("inputs.npy", header.getvalue())
    with pytest.raises(RepairError, match=cause):
        reader(tmp_path, 6).read(tmp_path / "data.npz")


RAW = np.array([[150.0, 5.0], [290.0, -3.0], [400.0, 0.0]])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_nnet_agrees_with_its_definition(tmp_path, encoding):
    (tmp_path / "net.nnet").write_text(NNET + "\n", encoding, newline="\r\n")
    network = files.read_nnet(tmp_path / "net.nnet")
    outputs = network.module(torch.float64)(network.normalise(torch.tensor(RAW)))
    np.testing.assert_allclose(outputs.detach(), run_nnet(NNET, RAW))


def test_nnet_keeps_a_comment_in_a_code_page(tmp_path):
    comment = "// réseau\n".encode("cp1252")
    (tmp_path / "net.nnet").write_bytes(comment + NNET.encode())
    NNetFile(tmp_path / "net.nnet", "raw").write(tmp_path, {})
    assert (tmp_path / "repaired.nnet").read_bytes() == comment + NNET.encode()


def test_nnet_data_may_be_raw_or_normalised(tmp_path):
    (tmp_path / "net.nnet").write_text(NNET)
    normalised = np.array([[-0.25, 0.25], [0.45, -0.15], [0.5, 0.0]])
    for inputs, units in ((RAW, "raw"), (normalised, "normalised")):
        np.savez(tmp_path / "data.npz", inputs=inputs, labels=[0, 0, 0])
        for option in (units, "auto"):
            data = DataReader(NNetFile(tmp_path / "net.nnet", option))
            np.testing.assert_allclose(data.read(tmp_path / "data.npz").inputs, normalised, atol=1e-7)
            assert f"model.units={units}" in data.notes[0]


def test_nnet_changes_only_the_repaired_numbers(tmp_path):
    (tmp_path / "net.nnet").write_text(NNET)
    text = files.read_nnet(tmp_path / "net.nnet").text_with({"fc2.bias": torch.tensor([0.5, 0.1])})
    assert text == NNET.replace("\n0.0,\n", "\n5.000000000e-01,\n")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (NNET[:-10], "cut short"),
        (NNET + "1.0,\n", "more numbers"),
        (NNET.replace("-1.5,0.5,", "-1.5,"), "line 10.*2 numbers, not 1"),
        (NNET.replace("0.25", "nan"), "finite"),
        ("hello", "line 1"),
    ],
)
def test_a_damaged_nnet_is_refused(tmp_path, text, cause):
    (tmp_path / "net.nnet").write_text(text)
    with pytest.raises(RepairError, match=cause):
        files.read_nnet(tmp_path / "net.nnet")
