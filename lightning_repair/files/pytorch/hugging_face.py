"""A transformers model from a `save_pretrained` folder or the hub, with its own preprocessing and class names."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import Tensor, nn

from ...errors import RepairError
from ...models.copying import working_copy
from ...spec.batches import Batch
from ..classes import Classes
from ..models.model_file import InputSpec, ModelFile, check_input, with_ties
from ..opening import MAX_WEIGHTS_BYTES, check_size, explained, read_text
from ..tokenizing import NO_CODE, BatchTokenizer, quietly, read_tokenizer, transformers
from .precision import HALF_DTYPES, Rounded, dtype_name, half_precision, named_tensors

# For each ending of the class name in config.json: the class that loads the model, and the kind of its task.
_KINDS = {
    "ForImageClassification": ("AutoModelForImageClassification", "images"),
    "ForImageClassificationWithTeacher": ("AutoModelForImageClassification", "images"),
    "ForSequenceClassification": ("AutoModelForSequenceClassification", "texts"),
    "ForTokenClassification": ("AutoModelForTokenClassification", "tagging"),
    "ForCausalLM": ("AutoModelForCausalLM", "completions"),
    "LMHeadModel": ("AutoModelForCausalLM", "completions"),
}
_WEIGHT_FILES = ("model.safetensors", "model-*-of-*.safetensors", "pytorch_model.bin", "pytorch_model-*-of-*.bin")
_PROBLEMS = {"multi_label_classification": "multilabel", "regression": "regression"}


class HuggingFaceFile(ModelFile):
    """A transformers model. Its module is in float32, and each weight is written back in its stored dtype."""

    drops_alpha = True  # as `pipeline` does

    def __init__(self, source: str, tokenizer: str | None = None) -> None:
        self.name = Path(source).resolve().name if Path(source).is_dir() else source
        self._facts: dict[str, str] = {}
        with quietly():
            config = _read_config(source)
            loader, kind = _kind(config, source)
            self._config_dtype = getattr(config, "dtype", None)
            self._module = _read_model(getattr(transformers, loader), source, config)
            self._read_precision(source)
            if kind == "images":
                self._read_processor(source)
            else:
                self._read_tokenizer(tokenizer or source, pools=kind == "texts")
        if kind != "completions":
            self.classes = _classes(config)
        is_classifier = kind in ("images", "texts")
        self.task = _PROBLEMS.get(getattr(config, "problem_type", None) or "") if is_classifier else kind

    def module(self, example: Batch | None = None) -> nn.Module:
        return self._module

    def understood(self) -> dict[str, str]:
        precision = {"Precision": self.precision} if self.precision else {}
        return {"Architecture": type(self._module).__name__, **precision, **self._facts}

    def write(self, folder: Path, weights: Mapping[str, Tensor]) -> "HuggingFaceFile":
        changes = with_ties(self._module, {name: value.detach().cpu() for name, value in weights.items()})
        # The weights are replaced in a copy, where tied ones stay one tensor and are saved once.
        module: Any = working_copy(self._module)
        for name, tensor in module.state_dict(keep_vars=True).items():
            dtype = self._dtypes.get(name, tensor.dtype) if self.precision else tensor.dtype
            tensor.data = changes.get(name, tensor.data).to(dtype)
        if settings := getattr(module, "generation_config", None):
            # transformers loads a config that has, say, a temperature but no do_sample, and then refuses to save it.
            settings.__class__ = type("GenerationConfig", (type(settings),), {"validate": lambda *_, **__: None})
        path = folder / "repaired"
        with quietly():
            module.save_pretrained(path)
            if self.precision and self._config_dtype:  # saving states the dtype of the first weight
                module.config.dtype = self._config_dtype
                module.config.save_pretrained(path)
            self._preprocessor.save_pretrained(path)
        return HuggingFaceFile(str(path))

    def _read_precision(self, source: str) -> None:
        """A model is deployed in the dtype that its config states, or else in that of its weights, or in float32."""
        self._dtypes = _stored_dtypes(self._module, source)
        stored = half_precision(self._module, self._dtypes)
        deployed = self._config_dtype if self._config_dtype in HALF_DTYPES else stored
        if deployed is not None:
            # Only transformers knows which tensors it keeps in float32, so it loads the model in that dtype too.
            half = self._module.from_pretrained(source, dtype=deployed, weights_only=True)
            dtypes = {name: tensor.dtype for name, tensor in named_tensors(half)}
            self.precision = dtype_name(stored or deployed)
            self.deploy = (Rounded(self._dtypes, stored or deployed), Rounded(dtypes, deployed, cast=True))

    def _read_processor(self, source: str) -> None:
        with explained(f"'{source}' has no image processor", "Save the processor's save_pretrained() there too."):
            processor = self._preprocessor = transformers.AutoImageProcessor.from_pretrained(source, **NO_CODE)
        options = processor.to_dict()
        for key in ("size", "crop_size", "pad_size"):
            sides = dict(options[key]).values() if isinstance(options.get(key), Mapping) else [options.get(key)]
            check_input(f"'{source}'", (3, *[max((side for side in sides if isinstance(side, int)), default=1)] * 2))
        mode = "L" if getattr(self._module.config, "num_channels", 3) == 1 else "RGB"

        def preprocess(image: Image.Image) -> Tensor:
            with explained(f"The image processor of '{source}' fails", "Check its preprocessor_config.json."):
                return processor(images=image.convert(mode), return_tensors="pt")["pixel_values"][0]

        wide, tall = (preprocess(Image.new("RGB", size)).shape for size in ((48, 32), (32, 48)))
        self.preprocess = preprocess
        self.sample_shape = tuple(one if one == other else None for one, other in zip(wide, tall, strict=True))
        self._facts["Preprocessing"] = f"the model's own {type(processor).__name__}"

    def _read_tokenizer(self, source: str, *, pools: bool) -> None:
        self.settings = frozenset({"tokenizer"})
        self.tokenizer = self._preprocessor = read_tokenizer(source)
        config = self._module.config
        tokenize = self.tokenize = BatchTokenizer(
            self.tokenizer, _positions(self._module), getattr(config, "pad_token_id", None) if pools else None
        )
        self._facts["Tokenizer"] = tokenize.description
        if pools:  # a decoder classifies at its last real token, so it must know the padding token
            if tokenize.padding is None:
                config.pad_token_id = tokenize.padding_token
                self._facts["Padding"] = f"the model names no padding token, so it gets token {config.pad_token_id}"
            tokenize.check_padding(lambda batch: self._module(**batch).logits, self.name)
        self.dtype = torch.int64
        self.inputs = {name: InputSpec((None,), torch.int64) for name in tokenize(["a"], None)}


def _positions(module: Any) -> int:
    """The most tokens that the model takes, or 0 if it does not say."""
    positions = getattr(module.config, "max_position_embeddings", None) or 0
    table = getattr(getattr(module.base_model, "embeddings", None), "position_embeddings", None)
    if getattr(table, "padding_idx", None) is not None:  # RoBERTa's family counts from after its padding token
        positions -= table.padding_idx + 1  # type: ignore[union-attr]
    return positions


def _read_config(source: str) -> Any:
    if Path(source).is_dir():
        with explained(f"'{source}/config.json' is not JSON", "Save the model again."):
            content = dict(json.loads(read_text(Path(source, "config.json"))))
        if "auto_map" in content and content.get("model_type") not in transformers.CONFIG_MAPPING:
            raise RepairError(f"'{source}' needs code of its own, which is never run. Export it to ONNX.")
        problem, way_out = f"'{source}' is not a transformers model", "Save it with save_pretrained()."
    else:
        problem, way_out = f"'{source}' does not exist, here or on the hub", "Check the name and the connection."
    with explained(problem, way_out):
        config = transformers.AutoConfig.from_pretrained(source, **NO_CODE)
    if getattr(config, "quantization_config", None):
        raise RepairError(f"'{source}' is quantised. Repair the floating-point model, and quantise that again.")
    return config


def _kind(config: Any, source: str) -> tuple[str, str]:
    """The model's entry in `_KINDS`."""
    is_timm = config.model_type == "timm_wrapper"  # timm's own folders name no class
    names = config.architectures or ["TimmWrapperForImageClassification" if is_timm else "model of an unstated class"]
    for ending, kind in _KINDS.items():
        if names[0].endswith(ending):
            return kind
    raise RepairError(
        f"'{source}' holds a {names[0]}. Give an image or text classifier or a causal language model, "
        "or repair this one from Python."
    )


def _read_model(loader: Any, source: str, config: Any) -> Any:
    with explained(f"The weights of '{source}' cannot be loaded", "Save or copy the model again."):
        with torch.device("meta"):  # a small config can describe a model of any size
            size = sum(weight.numel() for weight in loader.from_config(config, **NO_CODE).parameters())
        check_size(f"'{source}'", 4 * size, MAX_WEIGHTS_BYTES)
        module, found = loader.from_pretrained(
            source, config=config, dtype=torch.float32, weights_only=True, output_loading_info=True, **NO_CODE
        )
    if missing := sorted(found["missing_keys"]):
        raise RepairError(
            f"'{source}' lacks the weights {', '.join(missing[:3])}, which would be random. Save the trained model."
        )
    return module.eval()


def _stored_dtypes(module: Any, source: str) -> dict[str, torch.dtype]:
    """The dtype in which the files hold each floating-point tensor of the module."""
    folder = Path(str(transformers.utils.cached_file(source, "config.json"))).parent
    files = next(filter(None, (sorted(folder.glob(pattern)) for pattern in _WEIGHT_FILES)), [])
    stored: dict[str, torch.dtype] = {}
    for file in files:
        tensors = transformers.modeling_utils.load_state_dict(str(file), map_location="meta", weights_only=True)
        stored |= {name: tensor.dtype for name, tensor in tensors.items() if tensor.is_floating_point()}
    prefix, found, dtypes = f"{module.base_model_prefix}.", set(stored.values()), {}
    for name, tensor in module.state_dict().items():
        if tensor.is_floating_point():
            # Loading may rename a tensor. It is then known by its values, which fit the dtype that they came from.
            fitting = (each for each in HALF_DTYPES if each in found and tensor.to(each).to(tensor).equal(tensor))
            dtypes[name] = stored.get(name) or stored.get(name.removeprefix(prefix)) or next(fitting, tensor.dtype)
    return dtypes


def _classes(config: Any) -> Classes:
    """Each output's name, and for ImageNet's "tench, Tinca tinca" its first part and its WordNet id as well."""
    names = [(str(name), int(index)) for index, name in config.id2label.items()]
    if len(names) == 1:  # one output has two classes, and this names neither
        return Classes()
    whole = {name for name, _ in names}
    short = [(first, index) for name, index in names if (first := name.partition(",")[0]) not in whole]
    if len(names) == 1000 and config.id2label[0].startswith("tench"):
        import timm.data

        short += [(synset, index) for index, synset in enumerate(timm.data.ImageNetInfo().label_names())]
    return Classes.from_pairs(names + short)
