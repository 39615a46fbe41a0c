"""Translate the command's arguments into Hydra overrides, so that paths and names need no Hydra quoting.

Hydra is not imported here: a mistake in the arguments is reported before anything slow has loaded.
"""

import difflib
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import yaml

from ..errors import RepairError

_PACKAGE = Path(__file__).parents[1]
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
"""A wheel has the configs inside the package, and a checkout beside it."""

CHOICES = {
    "mode": ("repair", "verify", "layers", "add"),
    "demo": ("callback", "suite"),
    "model.winner": ("largest", "smallest"),
    "model.export_onnx": ("true", "false"),
    "repair.norm": ("l2", "l1", "linf", "l1+linf"),
    "repair.solver": ("auto", "cbc", "highs"),
    "repair.plain": ("auto", "true", "false"),
}

_PATHS = (
    *("output", "ordinary", "reference", "similar", "classes", "patch", "baseline", "suite", "junit"),
    *("model.path", "model.config", "model.tokenizer"),
)
_REPEATABLE = ("failures", "keep", "property")
# These hold a name or a list of names, in which "1.10" is no number and "Größe (cm)" needs no quotation marks.
_NAMES = (
    *("tags", "repair.layer", "model.output", "model.key", "data.sheet", "data.arrays"),
    *("data.label_column", "data.text_column", "data.features", "data.ignore_columns"),
)
_NUMERIC = re.compile(r"repair\.(\w*margin|max_\w+|time_limit)|model\.threshold|data\.(holdout|tolerance)")
_GROUPS = ("model", "data", "repair", "trainer", "logger")


def overrides(arguments: Sequence[str]) -> list[str]:
    """The arguments for Hydra. `model=PATH` selects the config groups for files."""
    flags, settings = _separate(arguments)
    is_sweep = bool({"-m", "--multirun"} & set(flags))
    has_own_configs = any(one.lstrip("+").startswith(("-c", "--config", "hydra.searchpath")) for one in arguments)
    rewritten: list[str] = []
    lists: dict[str, list[str]] = {}
    for argument in settings:
        key, _, value = argument.partition("=")
        if key.lstrip("+") in ("model", *_PATHS, *_REPEATABLE):
            key = key.lstrip("+")
        if key == "model" and _is_model_file(value, has_own_configs=has_own_configs):
            key = "model.path"
        if key.lstrip("+") == "model._target_":
            key = "model.class"
        if key.lstrip("+").startswith("model.args."):
            key = f"++{key.lstrip('+')}"
        if key in (*_PATHS, *_REPEATABLE) and not value:
            raise RepairError(f"{key}= has no path after it. Give one, with no space after the '='.")
        if not has_own_configs:
            _check_spelling(key, value)
        if key in _REPEATABLE:
            lists.setdefault(key, []).append(_quoted(value))
        elif "=" not in argument:
            rewritten.append(argument)
        else:
            rewritten.append(f"{key}={_for_hydra(key, value, is_sweep=is_sweep)}")
    rewritten += [f"{key}=[{','.join(values)}]" for key, values in lists.items()]

    keys = [argument.partition("=")[0] for argument in rewritten]
    if repeated := [key for key in _PATHS if keys.count(key) > 1]:
        raise RepairError(f"{repeated[0]}= is given twice. Only failures=, property= and keep= may be repeated.")
    if is_sweep and "output" not in keys:
        raise RepairError("A sweep needs output=FOLDER, under which each run gets a folder of its own.")
    return [*flags, *_implied_groups(keys, rewritten), *rewritten]


def _implied_groups(keys: Sequence[str], arguments: Sequence[str]) -> list[str]:
    """The config groups that replace the demo's for a run on files, unless the user chose them."""
    if "model.path" not in keys and "mode=add" not in arguments:
        return []
    distills = any(key in keys and f"{key}=null" not in arguments for key in ("suite", "baseline"))
    groups = {"model": "file", "data": "files", "repair": "suite" if distills else "deploy"}
    return [f"{group}={name}" for group, name in groups.items() if group not in keys]


def given_output(arguments: Sequence[str]) -> Path | None:
    """The folder after `output=`."""
    given = [value for key, _, value in (one.partition("=") for one in arguments) if key.lstrip("+") == "output"]
    return Path(_unquoted(given[0])).expanduser() if given else None


def help_text() -> str:
    return _load(CONFIGS / "hydra" / "help" / "uses.yaml")["template"].rstrip()


def check_choice(name: str, value: object) -> None:
    """Refuse a value that is not among the setting's `CHOICES`."""
    word = str(value).lower() if str(value).lower() in ("true", "false") else value
    if word not in CHOICES[name]:
        raise RepairError(f"{name} is '{value}'. Choose from: {', '.join(CHOICES[name])}.")


def check_known(keys: Iterable[str]) -> None:
    """Hydra lets `+name=value` add anything, and nothing would read it."""
    if unknown := set(keys) - set(_top_level()):
        raise unknown_setting(min(unknown))


def unknown_setting(key: str) -> RepairError:
    if key.startswith("trainer."):
        return RepairError(f"No setting '{key}' yet. To pass another argument to the Trainer, write +{key}=VALUE.")
    known = sorted(set(_settings()))
    if key in known:
        return RepairError(f"The setting '{key}' does not apply here. The demo and model=FILE each have their own.")
    alike = [name for name in known if name.endswith(f".{key.rpartition('.')[2]}")]
    alike = alike or difflib.get_close_matches(key, known, 1)
    return RepairError(f"No setting '{key}'. " + (f"Did you mean {alike[0]}?" if alike else "See --help."))


def _check_spelling(key: str, value: str) -> None:
    """Refuse a name that no config has, and a word that the setting does not take. Hydra finds the rest."""
    if key in CHOICES and re.fullmatch(r"[\w+]+", value):
        check_choice(key, value)
    if _NUMERIC.fullmatch(key) and re.fullmatch(r"[a-z]+", value) and value not in ("null", "inf"):
        raise RepairError(f"{key} is '{value}'. Give a number.")
    if (match := re.fullmatch(r"(\+*)([\w-]+)(\.[\w-]+)?(\.[\w.-]*)?", key)) is None or match[2] == "hydra":
        return
    adds, group, member = match[1], match[2], match[3] or ""
    if (group if adds else group + member) not in _settings():
        raise unknown_setting(key.lstrip("+"))


def _separate(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Hydra's own flags with their values, and the settings."""
    flags: list[str] = []
    settings = []
    for before, argument in zip(["", *arguments], arguments, strict=False):
        if argument.startswith("--") and argument[2:].partition("=")[0] in _settings():
            raise RepairError(f"There is no option {argument}. Write {argument[2:].partition('=')[0]}=VALUE.")
        if argument.startswith("-") or (before.startswith("-") and "=" not in before + argument):
            flags.append(argument)
        elif "=" in argument or argument.startswith("~"):
            settings.append(argument)
        else:
            raise RepairError(f"'{argument}' is not a setting. Write NAME=VALUE, and quote a path that has spaces.")
    return flags, settings


def _is_model_file(value: str, *, has_own_configs: bool) -> bool:
    if not re.fullmatch(r"\w+(,\w+)*", value, re.ASCII):
        return True
    return not has_own_configs and not all((CONFIGS / "model" / f"{n}.yaml").is_file() for n in value.split(","))


def _for_hydra(key: str, value: str, *, is_sweep: bool) -> str:
    is_inline = value.startswith(("[", "{")) and not os.path.exists(value)
    if value == "null" or not (key in (*_PATHS, "note") or (key in _NAMES and not is_sweep)):
        return value
    if key in (*_NAMES, "classes") and is_inline and value[0] + value[-1] == "[]" and not is_sweep:
        names = re.findall(r"""\s*('[^']*'|"[^"]*"|[^,]+)""", value[1:-1])
        return f"[{','.join(_quoted(name.strip()) for name in names)}]"
    # Hydra's grammar has no quoting for the keys of a mapping, so `read_settings` parses those that it would refuse.
    return value if key == "classes" and is_inline and value.isascii() else _quoted(value)


def _quoted(value: str) -> str:
    """`value` as a string in Hydra's override grammar."""
    value = re.sub(r"(\\*)\$\{", r"\1\1\\${", _unquoted(value))  # so that it is not an interpolation
    value = re.sub(r"(\\*)'", r"\1\1\\'", value)
    return "'" + re.sub(r"(\\+)\Z", r"\1\1", value) + "'"  # a backslash is special only before a quotation mark


def _unquoted(value: str) -> str:
    """Remove the quotation marks around a value. People add them for Hydra out of habit, and Windows keeps them."""
    is_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    return value[1:-1] if is_quoted and not os.path.exists(value) else value


def _top_level() -> Iterator[str]:
    yield from _GROUPS
    yield from (key for key in _load(CONFIGS / "config.yaml") if key not in ("defaults", "hydra"))


def _settings() -> Iterator[str]:
    yield from _top_level()
    for group in _GROUPS:
        for path in (CONFIGS / group).glob("*.yaml"):
            yield from (f"{group}.{key}" for key in _load(path) if key != "defaults")


@cache
def _load(path: Path) -> dict[str, Any]:
    return yaml.load(path.read_text("utf-8"), getattr(yaml, "CSafeLoader", yaml.SafeLoader)) or {}
