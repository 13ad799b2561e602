import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
PAGE = (ROOT / "docs" / "papers.md").read_text(encoding="utf-8")


def reproduce(*arguments):
    command = [sys.executable, ROOT / "tools" / "papers" / "reproduce.py", *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def test_page_shows_every_table_and_figure():
    tables = re.findall(r"<!-- ([\w-]+) -->(.*?)<!-- /\1 -->", PAGE, re.DOTALL)
    assert tables
    assert all("| --- |" in text for _, text in tables)
    for figure in re.findall(r"\((figures/.+?)\)", PAGE):
        assert (ROOT / "docs" / figure).exists()


def test_refreshing_replaces_one_table_and_nothing_else():
    refreshed = runpy.run_path(str(ROOT / "tools" / "papers" / "page.py"))["refreshed"]
    page = "prose <!-- a -->old<!-- /a --> more <!-- a-claims -->kept<!-- /a-claims -->"
    assert refreshed(page, {"a": "new"}) == page.replace("old", "\n\nnew\n\n")
    with pytest.raises(LookupError, match="<!-- b -->"):
        refreshed(page, {"b": "new"})


def test_unknown_experiment_is_named():
    finished = reproduce("maxwell")
    assert finished.returncode == 2
    assert "watanabe" in finished.stderr
