"""Read a data file of any format as examples that fit a model."""

import inspect
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import torch

from ...errors import RepairError
from ...models.calling import call, main_output, to_model
from ..classes import Classes
from ..models.model_file import ModelFile
from ..opening import existing_file
from ..tables import is_table
from ..tables.columns import TableColumns, key_of, shortlist
from . import input_shapes
from .arrays import Archive, read_array, read_arrays
from .examples import Examples
from .features import ExpectedFeatures, check_order, read_features
from .image_lists import images_in_folder, images_in_table, path_column
from .labels import Labelling, LabelReader
from .options import SCALING, DataOptions
from .repair_set import read_stored
from .texts import read_texts
from .units import InputScaler

_OTHER_FORMATS = {
    (".xls", ".ods", ".numbers"): "Save it as .xlsx or CSV.",
    (".pkl", ".pickle", ".joblib", ".pt", ".pth"): "Save its arrays with numpy.savez, which pickles nothing.",
}


@dataclass
class DataReader:
    """Reads the files of one run. The first file settles the input shape and the features for the rest."""

    model: ModelFile
    classes: Classes = field(default_factory=Classes)
    options: DataOptions = field(default_factory=DataOptions)
    progress: Callable[[str], object] = lambda text: None
    notes: list[str] = field(default_factory=list)
    """What the user should check, such as the units that the data was read in."""
    _shape: tuple[int, ...] | None = None
    _outputs: dict[int, int | None] = field(default_factory=dict)

    def read(self, path: str | Path, *, labelled: bool = True) -> Examples:
        """The file's examples. Pass them through `labels.fitted` once the model's number of outputs is known."""
        path = Path(path).expanduser()
        self.progress(f"'{path.name}'")
        examples = self._parse(path, self._labels if labelled else None)
        if labelled and examples.labels is None:
            raise RepairError(f"'{path}' has no labels. Use an .npz file or a table; only reference= needs none.")
        return self.prepared(examples)

    def prepared(self, examples: Examples) -> Examples:
        """The examples in the units, shape and type that the model takes."""
        if examples.meaning == "regression" and not examples.tolerance:
            examples = replace(examples, tolerance=self.options.tolerance or ())
        if examples.features and not self._expected.names:
            self._expected = replace(self._expected, names=examples.features, source=f"'{examples.source}'")
        if not examples.prepared:
            input_shapes.check_finite(examples)
            examples = examples if examples.images or self.model.inputs else self._scaler.scaled(examples)
            examples, note = self.model.prepare(self._reshaped(examples))
            self._note(note)
        examples = self._reshaped(examples)
        if not examples.named:
            examples = input_shapes.typed(examples, self.model.dtype)
            self._shape = None if examples.texts else tuple(examples.corners.shape[2:])
        input_shapes.check_finite(examples)
        return replace(examples, prepared=True)

    def finish(self) -> None:
        """Refuse inconsistent or unused settings, which show only when every file has been read."""
        self._scaler.check_consistent()
        if unused := self.options.unused():
            way_out = "Check the names, or leave {} out."
            if "data.divide_by" in unused and self.options.apply_to != "all":
                way_out = "Leave {} out, or scale arrays and tables whatever their range with data.apply_to=all."
            verb, them = ("has", "it") if len(unused) == 1 else ("have", "them")
            raise RepairError(f"{', '.join(unused)} {verb} no effect on these files. {way_out.format(them)}")

    def _note(self, note: str | None) -> None:
        if note and note not in self.notes:
            self.notes.append(note)

    @cached_property
    def _scaler(self) -> InputScaler:
        return InputScaler(self.model, self.options)

    @cached_property
    def _labels(self) -> LabelReader:
        reader = LabelReader.of(self.classes, self.options, self.model.task)
        if reader.task == "auto" and self.model.task == "tagging":
            raise RepairError(f"{self.model.name} labels each token, which takes lr.Labels in Python.")
        return reader

    @cached_property
    def _expected(self) -> ExpectedFeatures:
        """The features that the settings or the model name. Otherwise `prepared` fills in those of the first table."""
        model, given = self.model, self.options.features
        shapes = [spec.shape for spec in model.inputs.values()] or [model.sample_shape or (None,)]
        is_fixed = all(None not in shape for shape in shapes)
        count = sum(math.prod(size or 0 for size in shape) for shape in shapes) if is_fixed else None
        is_scaled = bool(self.options.given(*SCALING)) or "units" in model.settings
        needs_float64 = is_scaled or bool(model.inputs) or model.dtype != torch.float32
        expected = ExpectedFeatures(self._outputs_for, count, needs_float64=needs_float64)
        if given and len(given) == 1 and is_table(path := Path(given[0]).expanduser()) and os.path.isfile(path):
            columns = TableColumns.read(path, self.options, self.classes)
            given = list(read_features(columns, replace(expected, is_binding=True), None)[0].features)
        names = given or model.feature_names or (list(model.inputs) if count == len(model.inputs) else ())
        source = "data.features" if given else model.name
        return replace(expected, names=names, source=source, is_binding=True) if names else expected

    def _parse(self, path: Path, labels: LabelReader | None) -> Examples:
        if path.is_dir():
            return self.of_images(path, *images_in_folder(path, self.options, labels))
        suffix = existing_file(path).suffix.lower()
        if suffix == ".npy":
            return read_array(path)
        if suffix == ".npz":
            return self._arrays(Archive.open(path), labels)
        if not is_table(path):
            usual = "Give an .npz file, a CSV, Parquet, .xlsx or JSON table, or a folder of images."
            way_out = next((way for suffixes, way in _OTHER_FORMATS.items() if suffix in suffixes), usual)
            raise RepairError(f"'{path}' is not a known kind of data. {way_out}")
        return self.of_table(TableColumns.read(path, self.options, self.classes), labels)

    def of_table(self, columns: TableColumns, labels: LabelReader | None) -> Examples:
        if self.model.tokenize is not None:
            examples = read_texts(columns, self.model.tokenize, labels)
        elif self._lists_images(columns):
            examples = self.of_images(columns.table.path, *images_in_table(columns, labels))
        else:
            examples, note = read_features(columns, self._expected, labels)
            self._note(note)
            self.options.mark_used("features")
        return replace(examples, ids=columns.ids()).with_facts(*columns.table.facts)

    def _lists_images(self, columns: TableColumns) -> bool:
        """Whether the table is a list of images, and not features that also name the image they came from."""
        takes_images = self.model.preprocess or self.options.size or len(self.model.sample_shape or ()) > 1
        is_featureless = sum(map(columns.is_numeric, columns.content)) < 3
        return bool(takes_images or is_featureless) and path_column(columns) is not None

    def of_images(self, source: Path, paths: list[Path], labelling: Labelling) -> Examples:
        folder = source if source.is_dir() else source.parent
        names = [(path.relative_to(folder) if path.is_relative_to(folder) else Path(path.name)) for path in paths]
        batch, recipe = self._scaler.read_images(
            paths, lambda done: self.progress(f"'{source.name}', image {done + 1:,} of {len(paths):,}")
        )
        examples = Examples(source, "points", batch[:, None], None, [name.as_posix() for name in names], paths)
        return labelling.on(examples).with_facts(recipe)

    def _arrays(self, archive: Archive, labels: LabelReader | None) -> Examples:
        if "prepared" in archive:
            examples = read_stored(archive)
        else:
            names = self._input_names(archive)
            examples = read_arrays(archive, self.options, labels, input_names=names, tokenize=self.model.tokenize)
        expected, keys = self._expected, list(map(key_of, examples.features))
        check_order(str(archive.path), examples.features, expected)
        wanted = list(map(key_of, expected.names))
        if not keys or examples.prepared or not wanted or sorted(keys) != sorted(wanted):
            return examples
        self.options.mark_used("features")
        order = [keys.index(key) for key in wanted] if keys != wanted else slice(None)
        examples = replace(examples, corners=examples.corners[..., order], features=expected.names)
        return examples.with_facts(f"features in this order: {shortlist(expected.names)}")

    def _input_names(self, archive: Archive) -> Sequence[str]:
        """The names of the model's inputs. For a module, they are the arguments of `forward` that have an array."""
        if self.model.inputs or self.model.has_runtime or len(archive.members) < 2:
            return list(self.model.inputs)
        arguments = inspect.signature(self.model.module().forward).parameters
        names = [name for name in arguments if name in archive and name not in ("label", "labels", "y", "target")]
        return names if len(names) > 1 else ()

    def _reshaped(self, examples: Examples) -> Examples:
        if self.model.inputs or examples.named:
            return input_shapes.by_name(examples, self.model)
        return examples if examples.texts else input_shapes.reshaped(examples, self._shape or self.model.sample_shape)

    def _outputs_for(self, count: int) -> int | None:
        """The number of outputs for `count` features, or None if the model does not run on so many."""
        if count not in self._outputs:
            probe = Examples(Path(), "points", torch.zeros(2, 1, count), None, ["", ""])
            try:
                probe = self._reshaped(probe)
                batch = probe.inputs if probe.named else probe.inputs.to(self.model.dtype)
                if self.model.has_runtime:
                    outputs = self.model.run(batch)
                else:
                    with torch.no_grad():
                        outputs = main_output(call(module := self.model.module(batch), to_model(module, batch)))
                self._outputs[count] = outputs.numel() // 2
            except (RepairError, RuntimeError, ValueError, IndexError, AssertionError):
                self._outputs[count] = None
        return self._outputs[count]
