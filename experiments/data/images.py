"""SqueezeNet with its photos (ImageNet-A, or Imagenette standing in), and timm's ResNets with theirs."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import torch
from torch import Tensor, nn

from experiments.data import Labelled
from experiments.data.cache import Original, data_folder, fetch, fetch_folder, require
from lightning_repair.errors import RepairError
from lightning_repair.files import Preprocessing, list_images, read_images

Role = Literal["repair", "drawdown", "reference"]

BLOCKS = ("conv1", *(f"fire{number}" for number in range(2, 10)), "conv10")

IMAGENET_A = Original(
    path="imagenet-a.tar",
    url="https://people.eecs.berkeley.edu/~hendrycks/imagenet-a.tar",
    sha256="3bb3632277e6ba6392ea64c02ddbf4dd2266c9caffd6bc09c9656d28f012589e",
)
TORCHVISION_WEIGHTS = Original(
    path="squeezenet/squeezenet1_1-b8a52dc0.pth",
    url="https://download.pytorch.org/models/squeezenet1_1-b8a52dc0.pth",
    sha256="b8a52dc049b60e4b6ab68ad0df457362afab8b6304b2febdc1650a5dab4d7e7b",
)

# WordNet id to ImageNet index. A photo's label is the position of its class here.
IMAGENET_A_CLASSES = {
    "n01498041": 6, "n01531178": 11, "n01534433": 13, "n01558993": 15, "n01580077": 17,
    "n01614925": 22, "n01616318": 23, "n01631663": 27, "n01641577": 30,
}  # fmt: skip
IMAGENETTE_CLASSES = {
    "n01440764": 0, "n02102040": 217, "n02979186": 482, "n03000684": 491, "n03028079": 497,
    "n03394916": 566, "n03417042": 569, "n03425413": 571, "n03445777": 574, "n03888257": 701,
}  # fmt: skip

_TORCHVISION = Preprocessing(size=(224, 224), mean=(0.485, 0.456, 0.406), std=(0.229, 0.224, 0.225))
_CAFFE = Preprocessing(size=(227, 227), scale=1, mean=(104, 117, 123), channels="bgr")

# The modules of torchvision's SqueezeNet 1.1, in order, under the names that its authors gave them.
_MODULE_NAMES = (
    "conv1", "relu1", "pool1", "fire2", "fire3", "pool3", "fire4", "fire5", "pool5", "fire6", "fire7", "fire8", "fire9",
    "drop9", "conv10", "relu10", "pool10", "flatten",
)  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class _Source:
    """Weights, with the photos that are used with them and the preparation that they expect."""

    classes: Mapping[str, int]
    network: Callable[[], nn.Sequential]
    files: Callable[[Role], list[Path]]
    preprocess: Preprocessing


def squeezenet(source: str = "auto") -> nn.Sequential:
    """SqueezeNet 1.1 cut to the source's classes. Its blocks with weights are `BLOCKS`."""
    chosen = _SOURCES[source_name(source)]
    model = chosen.network()
    head, kept = model.get_submodule("conv10"), list(chosen.classes.values())
    assert isinstance(head, nn.Conv2d)
    assert head.bias is not None
    head.weight, head.bias = nn.Parameter(head.weight.detach()[kept]), nn.Parameter(head.bias.detach()[kept])
    head.out_channels = len(kept)
    return model.eval()


def photos(role: Role, count: int | None = None, *, start: int = 0, source: str = "auto") -> Labelled:
    """At most `count` photos in order of file name, which mixes the classes, prepared for `squeezenet(source)`."""
    chosen = _SOURCES[source_name(source)]
    files = sorted(chosen.files(role), key=lambda path: (path.name, path.parent.name))[start:][:count]
    classes = list(chosen.classes)
    labels = torch.tensor([classes.index(path.parent.name) for path in files], dtype=torch.long)
    return read_images(files, chosen.preprocess) if files else torch.empty(0), labels


def source_name(source: str = "auto") -> str:
    """`auto` is Imagenette if the data folder has it, else ImageNet-A."""
    if source == "auto":
        return "imagenette" if (data_folder() / "imagenette").is_dir() else "imagenet-a"
    if source not in _SOURCES:
        raise RepairError(f"No photo source '{source}'. Choose from: auto, {', '.join(_SOURCES)}.")
    return source


def resnet(name: str = "resnet18.a1_in1k") -> nn.Module:
    """A pretrained timm model, downloaded from the Hugging Face hub on first use."""
    import timm

    return timm.create_model(name, pretrained=True).eval()


def imagenet(role: Literal["field", "drawdown", "reference"], count: int | None = None) -> Labelled:
    """Photos of all 1,000 classes for `resnet`: the rows of `imagenet/labels.csv` whose path starts with the role."""
    table = require(
        "imagenet/labels.csv", "a table of `path,label` for 224×224 photos in field/, drawdown/, reference/"
    )
    paths, labels = list_images(table)
    rows = [row for row, path in enumerate(paths) if path.parent.name == role][:count]
    if not rows:
        raise RepairError(f"{table} lists no photo under {role}/. Add some.")
    return read_images([paths[row] for row in rows], _TORCHVISION), labels[rows]


def _named_squeezenet(weights: Mapping[str, Tensor] | None = None) -> nn.Sequential:
    from torchvision.models import squeezenet1_1  # slow to import, and most cells do without

    with torch.random.fork_rng(devices=[]):
        model = squeezenet1_1()
    if weights is not None:
        model.load_state_dict(weights)
    modules = [*model.features, *model.classifier, nn.Flatten()]
    return nn.Sequential(OrderedDict(zip(_MODULE_NAMES, modules, strict=True)))


def _torchvision_network() -> nn.Sequential:
    return _named_squeezenet(torch.load(fetch(TORCHVISION_WEIGHTS), weights_only=True))


def _caffe_network() -> nn.Sequential:
    import onnx

    path = require("squeezenet/squeezenet1.1_caffe.onnx", "SqueezeNet 1.1's Caffe weights, converted to ONNX,")
    weights = {}
    for tensor in onnx.load(path).graph.initializer:
        name = tensor.name[:-2].replace("/", ".").replace("squeeze1x1", "squeeze")
        kind = "weight" if tensor.name.endswith("_w") else "bias"
        weights[f"{name}.{kind}"] = torch.tensor(onnx.numpy_helper.to_array(tensor))
    model = _named_squeezenet()
    model.load_state_dict(weights)
    for module in model:
        if isinstance(module, nn.MaxPool2d):
            module.ceil_mode = False
    return model


def _imagenette_files(role: Role) -> list[Path]:
    return _class_files(require(f"imagenette/{role}", "a folder of photos for each WordNet id"), IMAGENETTE_CLASSES)


def _imagenet_a_files(role: Role) -> list[Path]:
    if role == "repair":
        return _class_files(fetch_folder(IMAGENET_A, "imagenet-a"), IMAGENET_A_CLASSES)
    wanted = f"ImageNet's validation photos, in a folder for each of {', '.join(IMAGENET_A_CLASSES)},"
    files = _class_files(require("imagenet-val", wanted), IMAGENET_A_CLASSES)
    return [path for index, path in enumerate(files) if (index % 3 == 0) == (role == "reference")]


def _class_files(folder: Path, classes: Mapping[str, int]) -> list[Path]:
    files = []
    for name in classes:
        found = sorted(path for path in (folder / name).glob("*") if path.suffix.lower() in (".jpg", ".jpeg", ".png"))
        if not found:
            raise RepairError(f"No photos in {folder / name}. Put that class's JPEG or PNG files there.")
        files += found
    return files


_SOURCES = {
    "imagenet-a": _Source(
        classes=IMAGENET_A_CLASSES, network=_torchvision_network, files=_imagenet_a_files, preprocess=_TORCHVISION
    ),
    "imagenette": _Source(
        classes=IMAGENETTE_CLASSES, network=_caffe_network, files=_imagenette_files, preprocess=_CAFFE
    ),
}
