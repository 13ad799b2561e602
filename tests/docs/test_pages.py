"""What the manual says of the source is so."""

import ast
import re
import tomllib
from functools import cache

import pytest
from support.manual import PAGES, ROOT

from rtdssp.cli import main


@cache
def messages():
    """Return every string of the source but its docstrings, with … for each part that is filled in."""
    texts = []
    for path in ROOT.glob("rtdssp/**/*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.JoinedStr):
                texts.append("".join(p.value if isinstance(p, ast.Constant) else "…" for p in node.values))
            elif isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in docstrings:
                texts.append(node.value)
    return "\n".join(texts)


def test_every_message_in_troubleshooting_is_one_of_the_products():
    cells = re.findall(r"^\| (`.*?) \|", PAGES["troubleshooting.md"], re.MULTILINE)
    quoted = [message for cell in cells for message in re.findall("`(.+?)`", cell)]
    assert len(quoted) > 20
    assert [message for message in quoted if message not in messages()] == []


def test_the_reference_is_current(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tools/upkeep")
    from make_reference import pages

    stale = [path.name for path, text in pages().items() if text != PAGES[path.name]]
    assert not stale, "run python tools/upkeep/make_reference.py"


def test_every_flag_that_a_page_names_exists():
    flags = {flag for command in main.commands.values() for option in command.params for flag in option.opts}
    others = (
        "".join(path.read_text("utf-8") for path in ROOT.glob("tools/**/*.py")) + '"--magmul" "--gradmul"'
    )
    named = {flag for text in PAGES.values() for flag in re.findall(r"`(--[a-z][a-z-]+)", text)}
    assert "--offline" in named
    assert [flag for flag in named - flags if f'"{flag}"' not in others] == []


def test_every_file_that_a_page_names_exists():
    named = set(re.findall(r"(?<![\w-])(?:services|tools|tests)/[\w./-]*\w", "\n".join(PAGES.values())))
    assert "services/ctf.toml" in named
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_every_page_that_the_source_names_exists():
    paths = [*ROOT.glob("rtdssp/**/*.py"), *ROOT.glob("tools/**/*.py"), *ROOT.glob("services/*")]
    named = {name for path in paths for name in re.findall(r"docs/([\w-]+\.md)", path.read_text("utf-8"))}
    assert named and named <= PAGES.keys()


@pytest.mark.parametrize("page", ["README.md", "CONTRIBUTING.md"])
def test_the_links_outside_the_site_lead_somewhere(page):
    """MkDocs checks those within it."""
    for name, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", PAGES[page]):
        assert (ROOT / name).exists()
        if anchor:
            headings = re.findall("^#+ (.*)", (ROOT / name).read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_citation_has_the_projects_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
