"""The folder survives other processes, git, editors and damage."""

import json
import multiprocessing
import shutil
import subprocess
from xml.etree import ElementTree

import pytest
import torch
from torch import nn

import lightning_repair as lr


@pytest.fixture
def suite(tmp_path):
    suite = lr.Suite(tmp_path / "cases")
    suite.add(torch.eye(3), [0, 1, 0], ids=["a", "b", "c"])
    return suite


def lines_of(suite):
    (path,) = suite.path.glob("*.jsonl")
    return path, path.read_text().splitlines()


def add_texts(path, prefix):
    for number in range(15):
        lr.Suite(path).add([f"{prefix} {number}", "shared"], [0, 1])


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="a new interpreter is slow")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_processes_that_add_at_once_lose_nothing(tmp_path):
    lr.Suite(tmp_path / "warm").add(["imports"], [0])
    workers = [multiprocessing.get_context("fork").Process(target=add_texts, args=(tmp_path / "s", n)) for n in "xyz"]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    assert [worker.exitcode for worker in workers] == [0, 0, 0]
    assert len(lr.Suite(tmp_path / "s")) == sum(len(p.read_text().splitlines()) for p in tmp_path.glob("s/*l")) == 46


def test_an_interrupted_add_leaves_the_suite_as_it_was(suite, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(lr.RepairError, match="No space"):
        suite.add(torch.randn(2, 300), [0, 1])
    assert lr.Suite(suite.path).ids == ("a", "b", "c")
    assert not list(suite.path.glob(".incomplete*"))


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_branches_that_add_and_remove_cases_merge(suite):
    def git(*arguments):
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
        subprocess.run(["git", *identity, *arguments], cwd=suite.path.parent, check=True, capture_output=True)

    git("init", "-b", "start")
    for branch in ("start", "left", "right"):
        if branch != "start":
            git("checkout", "-b", branch, "start")
            suite.add([branch, "both"], [0, 0], ids=[branch, "both"])
        if branch == "left":
            suite.remove("c")
        git("add", "-A")
        git("commit", "-m", branch)
    git("merge", "left", "-m", "merge")
    assert suite.ids[:2] == ("a", "b")
    assert sorted(suite.ids[2:]) == ["both", "left", "right"]


def test_a_merged_duplicate_id_is_named_and_can_be_removed(suite):
    (suite.path / "other.jsonl").write_text(lines_of(suite)[1][1].replace('"b"', '"a"'))
    with pytest.raises(lr.RepairError, match=r"other\.jsonl, line 1.*cases-0001.*line 1"):
        len(suite)
    suite.remove("a")
    assert suite.ids == ("b", "c")


def test_a_merged_contradiction_is_named_beside_the_failing_case(suite):
    (suite.path / "other.jsonl").write_text(lines_of(suite)[1][1].replace('"b"', '"z"').replace(": 1}", ": 2}"))
    first = suite.check(nn.Identity()).results[0]
    assert (first.id, first.passed, "'b'" in first.actual) == ("z", False, True)


def test_line_ends_a_byte_order_mark_and_blank_lines_change_nothing(suite):
    before = suite.cases
    for path in [*suite.path.glob("*.json*")]:
        path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n \r\n"))
    assert lr.Suite(suite.path).cases == before


@pytest.mark.parametrize(
    "damage",
    [
        lambda line: line[:-5],
        lambda line: "<<<<<<< HEAD",
        lambda line: "[]",
        lambda line: line.replace('"label"', '"lable"'),
        lambda line: line.replace('"label": 1', '"label": 1.5'),
        lambda line: line.replace('"label": 1', '"label": null'),
        lambda line: line.replace("1.0", "NaN"),
        lambda line: line.replace("1.0", '"one"'),
        lambda line: line.replace("float32", "object"),
        lambda line: json.dumps(json.loads(line) | {"input": {"file": "../secret.png"}}),
        lambda line: json.dumps(json.loads(line) | {"input": {}}),
    ],
)
def test_a_damaged_line_is_named(suite, damage):
    path, lines = lines_of(suite)
    path.write_text("\n".join([lines[0], "", damage(lines[1]), lines[2]]))
    with pytest.raises(lr.RepairError, match=f"{path.name}', line 3"):
        suite.check(nn.Identity())


@pytest.mark.parametrize("fault", ["missing", "changed", "link"])
def test_an_input_file_must_be_the_one_that_was_added(tmp_path, fault):
    suite = lr.Suite(tmp_path / "cases")
    suite.add(torch.randn(1, 300), [0])
    (path,) = (suite.path / "inputs").iterdir()
    outside = path.rename(tmp_path / path.name)
    if fault == "changed":
        path.write_bytes(outside.read_bytes()[:-1] + b"\0")
    if fault == "link":
        path.symlink_to(outside)
    with pytest.raises(lr.RepairError, match=fault):
        suite.check(nn.Identity())


def test_a_later_version_is_refused_and_left_alone(suite):
    (suite.path / "suite.json").write_text('{"version": 2}')
    for use in (len, lambda suite: suite.add(["text"], [0]), lambda suite: suite.remove("a")):
        with pytest.raises(lr.RepairError, match="version 2"):
            use(suite)
    assert len(lines_of(suite)[1]) == 3


def test_junit_names_each_case_and_keeps_text_as_text(suite, tmp_path):
    hostile = '<b a="1">&]]>\x1b\x00'
    suite.add(torch.tensor([[0.0, 2.0, 1.0]]), [2], ids=[hostile], tags=["<tag>"], note=hostile)
    report = suite.check(nn.Identity())
    report.write_junit(tmp_path / "new" / "cases.xml")
    root = ElementTree.parse(tmp_path / "new" / "cases.xml").getroot()
    failures = {case.get("name"): case.find("failure") for case in root.iter("testcase")}
    shown = '<b a="1">&]]>\\x1b\\x00'
    assert [name for name, failure in failures.items() if failure is not None] == ["c", shown]
    assert (root[0].get("tests"), root[0].get("failures"), len(failures)) == ("4", "2", 4)
    assert failures["c"].get("message") == "expected 0, got 2"
    assert shown in failures[shown].text
    assert not report
    assert "\x1b" not in str(report)
