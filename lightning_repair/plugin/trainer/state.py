"""What the callback remembers between rounds, and its form in a checkpoint: only tensors and primitives."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import nn

from ...core.patch import Patch
from ...core.result import Result, Status
from ...models.copying import private_copy
from ...pipeline.buffers import Sample
from ...pipeline.outcome import Dropped, Memory, Outcome, RunResult
from ...spec.batches import map_tensors
from ..capture.target import RepairTarget
from .compat import check_version
from .weights import Checksum, checksums

if TYPE_CHECKING:
    from matplotlib.figure import Figure

VERSION = 1

_RESULT_FIELDS = (
    *("message", "objective", "lower_bound", "layer", "norm", "solver", "precision"),
    *("conflicts", "culprits", "timings", "counts", "timed_out"),
)


class Round(RunResult):
    """The result of one repair by a callback."""

    @classmethod
    def of(cls, account: RunResult) -> Self:
        return cls(**vars(account))

    def figure(self) -> "Figure | None":
        """Some of the repaired inputs, with their predictions before and after."""
        from ...report.accuracy_plot import before_and_after  # Importing matplotlib takes a second.

        return before_and_after(self.sets["repair"]) if "repair" in self.sets else None


@dataclass
class State:
    """What a callback keeps from one validation, and from one run, to the next."""

    validations: int = 0
    requested: bool = False
    memory: Memory = field(default_factory=Memory)
    result: Result | None = None
    round: Round | None = None
    applied: Checksum | None = None
    """The weights just after the latest result was written into them."""
    architecture: list[Any] | None = None

    @property
    def model(self) -> nn.Module | None:
        return None if self.result is None else self.result.model

    def save(self) -> dict[str, Any]:
        """Captured inputs are saved only for fixes that the weights hold, which later rounds must keep."""
        memory = self.memory if self.memory.patch is None else Memory()
        return {
            "version": VERSION,
            "validations": self.validations,
            "requested": self.requested,
            "fixes": [sample.state() for sample in memory.fixes],
            "shaped": torch.tensor(sorted(memory.used_keys), dtype=torch.int64),
            "result": None if self.result is None else _save_result(self.result),
            "round": None if self.round is None else _save_round(self.round),
            "applied": self.applied,
        }

    @classmethod
    def load(cls, saved: Mapping[str, Any]) -> Self:
        check_version(saved, VERSION, "RepairCallback's state")
        fixes = tuple(Sample(**map_tensors(torch.Tensor.cpu, sample)) for sample in saved["fixes"])
        result = None if saved["result"] is None else _load_result(saved["result"])
        latest = None if saved["round"] is None else _load_round(saved["round"], result)
        memory = Memory(fixes, frozenset(saved["shaped"].tolist()))
        return cls(saved["validations"], saved["requested"], memory, result, latest, saved.get("applied"))

    def keep_repair_of(self, earlier: "State") -> None:
        """Loading a checkpoint to test or validate it does not take away the repair that the user already has."""
        if earlier.model is not None:
            self.result, self.round = earlier.result, earlier.round

    def attach(self, target: RepairTarget) -> None:
        """Forget fixes made to another architecture, and rebuild the model of a result that came from a checkpoint."""
        if self.architecture not in (None, target.architecture):
            self.memory = Memory()
        self.architecture, result = target.architecture, self.result
        if result is None or result.model is not None or result.patch is None:
            return
        if result.patch.fits(target.model):
            self.result = replace(result, model=result.patch.apply(target.copy()).cpu())
        elif self.applied == checksums(target.model.state_dict()):
            self.result = replace(result, model=private_copy(target.copy()).cpu())
        if self.round is not None and self.round.result is not None:
            self.round = replace(self.round, result=self.result)


def _save_result(result: Result) -> dict[str, Any]:
    patch = None if result.patch is None else result.patch.state()
    return {"status": result.status.name, "patch": patch} | {
        name: _plain(getattr(result, name)) for name in _RESULT_FIELDS
    }


def _load_result(saved: Mapping[str, Any]) -> Result:
    """The result, without its model."""
    patch = None if saved["patch"] is None else Patch.from_state(saved["patch"])
    return Result(status=Status[saved["status"]], model=None, patch=patch, **{n: saved[n] for n in _RESULT_FIELDS})


def _save_round(latest: Round) -> dict[str, Any]:
    return {
        "outcome": latest.outcome.name,
        "message": latest.message,
        "has_result": latest.result is not None,
        "metrics": _plain(latest.metrics),
        "dropped": [list(dropped) for dropped in latest.dropped],
        "doubtful": [list(doubtful) for doubtful in latest.doubtful],
    }


def _load_round(saved: Mapping[str, Any], result: Result | None) -> Round:
    dropped, doubtful = (tuple(Dropped(*pair) for pair in saved.get(name, ())) for name in ("dropped", "doubtful"))
    result = result if saved["has_result"] else None
    return Round(Outcome[saved["outcome"]], saved["message"], result, saved["metrics"], dropped, doubtful=doubtful)


def _plain(value: Any) -> Any:
    """The value without NumPy's scalars, which `weights_only` refuses."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return value.item() if hasattr(value, "item") else value
