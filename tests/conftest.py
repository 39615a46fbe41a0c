import os
from pathlib import Path

import pytest
import torch

# The suite runs one process for each core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("LIGHTNING_REPAIR_OFFLINE", "1")  # no test downloads a data set
torch.set_num_threads(1)


@pytest.fixture(scope="session")
def data_dir():
    """The benchmark data; tests that need it skip when it is absent."""
    folder = os.environ.get("LIGHTNING_REPAIR_DATA")
    if not folder or not (Path(folder) / "mnist-fog").is_dir():
        pytest.skip("LIGHTNING_REPAIR_DATA does not name the benchmark data")
    return Path(folder)
