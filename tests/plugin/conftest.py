import pytest


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    """Lightning writes logs and checkpoints into the working directory."""
    monkeypatch.chdir(tmp_path)
