"""The callback's arguments, checked when it is made."""

import os
from dataclasses import dataclass

from ..errors import RepairError
from ..pipeline.config import RepairConfig, check_choice, check_count

SCHEDULES = ("validation", "fit_end", "request")


@dataclass(frozen=True, kw_only=True, eq=False)
class CallbackSettings(RepairConfig):
    """The options of a round, and when and on which part of the module the callback runs one."""

    submodule: str | None
    when: str
    every_n_validations: int
    name: str
    dirpath: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("when", self.when, SCHEDULES)
        if not isinstance(self.dirpath, str | os.PathLike | None) or "://" in str(self.dirpath):
            raise RepairError(f"dirpath is {self.dirpath!r}. Give the path of a local folder.")
        check_count("every_n_validations", self.every_n_validations, least=1)
        if self.when != "validation" and self.every_n_validations != 1:
            raise RepairError(f"every_n_validations has no meaning with when={self.when!r}. Leave one of them out.")
