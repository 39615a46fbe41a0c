import re
from pathlib import Path


def test_the_examples_in_the_manual_run(tmp_path, monkeypatch):
    text = (Path(__file__).parents[2] / "docs" / "regions.md").read_text()
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
    assert not names["report"].holds
    assert names["result"].model is not None
    assert sorted(path.name for path in tmp_path.iterdir()) == ["polygon.png", "segment.png"]
