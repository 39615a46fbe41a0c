import multiprocessing

import pytest


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    """Lightning writes logs and checkpoints into the working directory."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def processes():
    """Makes new processes by forking a clean one, which imports Lightning once for all of them."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["lightning_repair.plugin"])
    return context
