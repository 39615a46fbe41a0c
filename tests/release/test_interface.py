"""A program written against a release keeps working: its names, arguments, defaults and config keys all remain."""

import json
from pathlib import Path

import pytest

from lightning_repair.cli.arguments import CONFIGS

from . import kit

RELEASES = sorted((Path(__file__).parent / "samples").iterdir())
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def breaks(old, new):
    """How a call that suited the `old` parameters could fail or differ with the `new` ones."""
    if old is None or new is None:
        return [] if old is None else ["cannot be called"]
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    found = []
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            found.append(f"lost {name}")
        elif kind == "POSITIONAL_OR_KEYWORD" and now[name][:2] != (place, kind):
            found.append(f"moved {name}")
        elif default is not None and now[name][2] != default:
            found.append(f"changed the default of {name}")
    known = {name for name, _, default in old}
    return found + [f"needs {n}" for n, kind, default in new if n not in known and not (default or "VAR" in kind)]


@pytest.mark.parametrize(
    ("new", "problem"),
    [
        ([], ["lost a"]),
        ([["a", "KEYWORD_ONLY", "1"]], ["moved a"]),
        ([["a", "POSITIONAL_OR_KEYWORD", "2"]], ["changed the default of a"]),
        ([["a", "POSITIONAL_OR_KEYWORD", "1"], ["b", "KEYWORD_ONLY", None]], ["needs b"]),
        ([["a", "POSITIONAL_OR_KEYWORD", "1"], ["b", "KEYWORD_ONLY", "None"]], []),
    ],
)
def test_the_comparison_sees_each_kind_of_break(new, problem):
    assert breaks([["a", "POSITIONAL_OR_KEYWORD", "1"]], new) == problem


@each_release
def test_names_and_signatures_remain(release):
    old, new = json.loads((release / "interface.json").read_text()), kit.interface()
    problems = {name: breaks(old[name], new[name]) if name in new else ["is gone"] for name in old}
    assert not {name: found for name, found in problems.items() if found}


@each_release
def test_config_keys_and_their_defaults_remain(release):
    old, new = json.loads((release / "configs.json").read_text()), kit.config_keys(CONFIGS)
    assert old.keys() <= new.keys()
    assert not [(file, key) for file in old for key in old[file] if key not in new[file]]
    # A sweep may gain cells.
    settings = [file for file in old if not file.startswith("sweep/")]
    assert not [(file, key) for file in settings for key, value in old[file].items() if new[file][key] != value]
