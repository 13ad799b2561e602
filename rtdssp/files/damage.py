"""Turning whatever goes wrong inside another library's reader into one message."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rtdssp.errors import UserError


def require_content(path: Path) -> None:
    if not path.exists():
        raise UserError(f"{path} does not exist.")
    if path.is_file() and path.stat().st_size == 0:
        raise UserError(f"{path} is empty.")


@contextmanager
def reading(path: Path, expected: str) -> Iterator[None]:
    """Report any failure of the block as ``path`` not being ``expected``."""
    try:
        yield
    except UserError:
        raise
    except Exception as error:  # readers raise every kind of error on a damaged file
        cause = next(iter(str(error).strip().splitlines()), type(error).__name__)[:200].rstrip(".:")
        raise UserError(f"cannot read {path} ({cause}). Check that it is {expected}.") from error
