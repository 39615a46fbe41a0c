"""Group a sweep's records into rows, and write rows as Markdown."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, TypeVar

from experiments.records import Record

T = TypeVar("T")
K = TypeVar("K", bound=Hashable)

_REPEATS = {"seed", "task.seed", "method.seed", "task.fold", "network.seed"}
_SHOWN_ELSEWHERE = {"task.size", "method.layer", "method.time_limit"}


@dataclass(frozen=True)
class Row:
    """Runs that differ only in seed and fold. `variant` has the settings that set it apart within its method."""

    records: Sequence[Record]
    variant: Mapping[str, Any]

    @property
    def size(self) -> int:
        return self.records[0].settings["task"].get("size", 0)

    @property
    def method(self) -> str:
        return self.records[0].settings["method"]["name"]

    @property
    def layer(self) -> str:
        layer = self.records[0].settings["method"].get("layer", "all")
        return "last" if layer is None else str(layer)

    @property
    def label(self) -> str:
        settings = dict.fromkeys(f"{key.rsplit('.')[-1]}={value}" for key, value in self.variant.items())
        return " ".join([self.method, *settings])

    @property
    def status(self) -> str:
        counts = Counter(record.status for record in self.records)
        return ", ".join(f"{status} ×{n}" if len(self.records) > 1 else status for status, n in counts.items())

    def values(self, metric: str) -> list[float]:
        return [record.metrics[metric] for record in self.records if metric in record.metrics]

    def mean(self, metric: str) -> float | None:
        return fmean(values) if (values := self.values(metric)) else None

    def show(self, metric: str, form: str = ".1f", scale: float = 1) -> str:
        """The mean, and the range if the runs differ."""
        values = [scale * value for value in self.values(metric)]
        if not values:
            return ""
        mean, least, most = (format(value, f"z{form}") for value in (fmean(values), min(values), max(values)))
        return mean if least == most else f"{mean} ({least} to {most})"


def rows_of(records: Iterable[Record]) -> list[Row]:
    rows = []
    for alike in grouped(records, lambda run: (run.settings["experiment"], run.settings["method"]["name"])).values():
        repeats = list(grouped(alike, lambda run: repr(sorted(_flat(run).items()))).values())
        settings = [_flat(runs[0]) for runs in repeats]
        keys = sorted({key for each in settings for key in each} - _SHOWN_ELSEWHERE)
        varying = [key for key in keys if any(each.get(key) != settings[0].get(key) for each in settings)]
        rows += [Row(runs, {key: _flat(runs[0]).get(key) for key in varying}) for runs in repeats]
    return rows


def grouped(items: Iterable[T], key: Callable[[T], K]) -> dict[K, list[T]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def markdown(rows: Sequence[Mapping[str, object]]) -> str:
    """A table of the columns that have a value in some row."""
    columns = [name for name in dict.fromkeys(name for row in rows for name in row) if any(r.get(name) for r in rows)]
    lines = [columns, ["---"] * len(columns), *([str(row.get(name, "")) for name in columns] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _flat(record: Record) -> dict[str, Any]:
    def leaves(node: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
        for key, value in node.items():
            yield from leaves(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]

    return {key: value for key, value in leaves(record.settings, "") if key not in _REPEATS}
