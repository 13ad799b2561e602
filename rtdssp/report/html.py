"""Writing a page as one HTML file that loads nothing and runs nothing. Every value is escaped."""

from collections.abc import Sequence
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from rtdssp.errors import UserError

_TEMPLATES = Environment(
    loader=PackageLoader("rtdssp.report"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
)


def check_page(path: Path | None, events: Sequence[str]) -> None:
    """Refuse a report that cannot be had, before the work."""
    if path and path.suffix.lower() not in (".html", ".htm"):
        raise UserError(f"the report is a web page. End {path} in .html.")
    if events and not path:
        raise UserError(f'events such as "{events[0]}" are shown in the report. Ask for one too.')


def write_page(path: Path, template: str, **content: Any) -> None:
    made = f"{datetime.now().astimezone():%Y-%m-%d at %H:%M %Z}"
    page = _TEMPLATES.get_template(template).render(content, program=f"rtdssp {version('rtdssp')}", made=made)
    path.write_text(page, "utf-8", "replace")  # a file's name need not be valid Unicode
