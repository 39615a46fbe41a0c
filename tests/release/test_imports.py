"""Imports point one way, as `docs/code-map.md` says, and nothing heavy loads before it is needed."""

import ast
import graphlib
import subprocess
import sys
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import lightning_repair as lr

PACKAGE = Path(lr.__file__).parent
# A subpackage may import itself and those on later lines.
LAYERS = [
    {"__main__"},
    {"cli"},
    {"__init__"},
    {"plugin"},
    {"report"},
    {"pipeline"},
    {"suite"},
    {"files"},
    {"core"},
    {"evaluation"},
    {"verification"},
    {"bounds", "regions", "language"},
    {"tracing", "decoupling", "solvers"},
    {"models"},
    {"samples", "rows", "deadline"},
    {"spec"},
    {"errors"},
]
LEVELS = {subpackage: level for level, subpackages in enumerate(LAYERS) for subpackage in subpackages}
ONLY_IN = {"pytorch_lightning": {"plugin", "cli", "files"}, "lightning": {"plugin"}, "hydra": {"cli", "files"}}
ONLY_IN |= {solver: {"solvers"} for solver in ("pulp", "highspy", "daqp")} | {"unittest": set()}


def _name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


FILES = {_name(path): path for path in PACKAGE.rglob("*.py")}


def imported(module):
    """Every module that this one imports, inside functions and for type checking too."""
    package = module if FILES[module].stem == "__init__" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(FILES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{source}.{a.name}" if f"{source}.{a.name}" in FILES else source for a in node.names)


GRAPH = {module: set(imported(module)) for module in FILES}


def subpackage(module):
    return [*module.split("."), "__init__"][1]


def test_subpackages_import_only_those_below():
    pairs = [(module, other) for module in GRAPH for other in GRAPH[module] & FILES.keys()]
    assert len(pairs) > len(FILES)
    assert not [
        (a, b) for a, b in pairs if subpackage(a) != subpackage(b) and LEVELS[subpackage(a)] >= LEVELS[subpackage(b)]
    ]


def test_no_files_import_each_other_in_a_circle():
    order = graphlib.TopologicalSorter({module: GRAPH[module] & FILES.keys() for module in GRAPH}).static_order()
    assert set(order) == FILES.keys()


def test_libraries_stay_in_their_subpackages():
    uses = {(module, other.partition(".")[0]) for module in GRAPH for other in GRAPH[module]}
    assert not [(module, name) for module, name in uses if name in ONLY_IN and subpackage(module) not in ONLY_IN[name]]


_LOADED = """
import builtins, sys
import torch

heavy = {"onnx", "onnxruntime", "onnx2torch", "timm", "sklearn", "matplotlib", "transformers", "pyarrow", "openpyxl"}
asked, original = set(), builtins.__import__

def noting(name, scope=None, *args, **kwargs):
    if (scope or {}).get("__name__", "").startswith("lightning_repair") and not args[-1]:
        asked.add(name.partition(".")[0])
    return original(name, scope, *args, **kwargs)

builtins.__import__ = noting
import lightning_repair as lr
assert not (heavy | {"pytorch_lightning"}) & sys.modules.keys()

import pytorch_lightning as pl
theirs = heavy & sys.modules.keys()  # Lightning imports torchmetrics, which imports matplotlib
torch.manual_seed(0)
data = torch.utils.data.DataLoader([(x, x[:3].argmax()) for x in torch.randn(8, 16)], batch_size=4)
callback = lr.RepairCallback()
trainer = pl.Trainer(callbacks=[callback], accelerator="cpu", logger=False)
trainer.validate(lr.RepairableModule(torch.nn.Linear(16, 3)), data)
assert callback.metrics["repair/efficacy"] == 1
assert "torch" in asked and not heavy & asked, heavy & asked
assert heavy & sys.modules.keys() == theirs
"""


def test_the_library_and_the_callback_need_no_heavy_library(tmp_path):
    done = subprocess.run([sys.executable, "-c", _LOADED], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text("utf-8")) for path in FILES.values())
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
