"""A round as the callback's user sees it."""

from typing import TYPE_CHECKING, Self

from ..pipeline.outcome import METRICS, Dropped, Measured, Outcome, RunResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["METRICS", "Dropped", "Measured", "Outcome", "Round"]


class Round(RunResult):
    """The result of one repair by a callback."""

    @classmethod
    def of(cls, account: RunResult) -> Self:
        return cls(**vars(account))

    def figure(self) -> "Figure | None":
        """Some of the repaired inputs, with their predictions before and after."""
        from ..report.accuracy_plot import before_and_after  # Importing matplotlib takes a second.

        return before_and_after(self.sets["repair"]) if "repair" in self.sets else None
