"""`python -m experiments experiment=acas_xu output=DIR`"""

import sys

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from experiments import CONFIGS
from experiments.cell import run_cell
from lightning_repair import RepairError


@hydra.main(version_base="1.3", config_path=str(CONFIGS), config_name="experiments")
def main(config: DictConfig) -> None:
    in_sweep = HydraConfig.get().mode == RunMode.MULTIRUN
    try:
        run_cell(config, in_sweep=in_sweep)
    except RepairError as error:
        if in_sweep:  # the launcher runs the other cells, then reports the first error
            raise
        sys.exit(str(error))


if __name__ == "__main__":
    main()
