import logging
import os
import random
from pathlib import Path

import numpy as np
import pytest
import torch

# The suite runs one process for each core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("LIGHTNING_REPAIR_OFFLINE", "1")  # no test downloads a data set
torch.set_num_threads(1)

pytest_plugins = ["tests.cli.fixtures"]


def _seed():
    random.seed(0)
    np.random.seed(0)
    torch.manual_seed(0)


def pytest_collectstart():
    _seed()  # for values that a test file draws as it is imported


@pytest.hookimpl(wrapper=True)
def pytest_fixture_setup(fixturedef):
    if fixturedef.scope != "function":
        _seed()  # a shared fixture is the same whichever test asks for it first
    return (yield)


@pytest.fixture(autouse=True)
def _seeded():
    _seed()


@pytest.fixture(autouse=True)
def _no_log_handler_outlives_its_test():
    """Hydra adds handlers on the test's own streams and files, which are closed when it ends."""
    before = list(logging.root.handlers)
    yield
    for handler in logging.root.handlers[:]:
        if handler not in before and type(handler).__module__ == "logging":
            logging.root.removeHandler(handler)


@pytest.fixture(scope="session")
def data_dir():
    """The benchmark data; tests that need it skip when it is absent."""
    folder = os.environ.get("LIGHTNING_REPAIR_DATA")
    if not folder or not (Path(folder) / "mnist-fog").is_dir():
        pytest.skip("LIGHTNING_REPAIR_DATA does not name the benchmark data")
    return Path(folder)
