"""Runs each page's commands and code in order. Simulated cohorts are made small, and `$DATA` needs the real data."""

import os
import re
import shlex
import shutil
import sys

import pytest

from mibci.cli.main import main
from mibci.cli.python_reference import python_page
from tests.helpers import ROOT, SMALL_COHORT, simulate
from tests.io import formats

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not tested: [^\n]* -->\n)?(?:<!-- file: (\S+) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)


@pytest.fixture(scope="module")
def example_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    raws = [simulate(at // 2, at).crop(0, 100, include_tmax=False, verbose="error") for at in range(4)]
    for name in ("edf", "bdf", "xdf", "biosig", "npz", "csv", "bids", "labels_apart"):
        target = folder / ("study/sub-01" if name == "edf" else name)
        target.mkdir(parents=True)
        for at, raw in enumerate(raws):
            formats.WRITERS[name](raw, target / f"run-{at + 1}")
    return folder


def commands(block):
    for line in block.replace("\\\n", "").splitlines():
        if "$DATA" in line and "MIBCI_TEST_DATA" not in os.environ:
            return  # the block's further commands may need this one's result
        words = shlex.split(line.replace("$DATA", os.environ.get("MIBCI_TEST_DATA", "")), comments=True)
        words = ["mibci", "train", *words[2:]] if words[:2] == ["python", "train.py"] else words
        if words[0] == "mibci":
            simulated = words[1] in ("train", "analyze") and not any(word.startswith("data.root") for word in words)
            yield words[1:] + SMALL_COHORT * simulated


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_and_code(page, example_files, tmp_path):
    shutil.copytree(example_files, tmp_path, dirs_exist_ok=True)
    sys.modules.pop("my_nets", None)  # another test's
    try:
        for skipped, file, language, block in BLOCK.findall(page.read_text()):
            if file:
                (tmp_path / file).write_text(block)
            if language == "python":
                exec(block, {"__name__": "docs"})
            for words in commands(block) if language == "bash" and not skipped else ():
                assert main(words) == 0, words
    finally:
        sys.modules.pop("my_nets", None)


def test_the_python_reference_is_current():
    assert (ROOT / "docs" / "python.md").read_text(encoding="utf-8") == python_page()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
