"""Checks on a file that is about to be written, made before any work is done."""

import os
from pathlib import Path

from rtdssp.errors import UserError


def check_writable(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise UserError(f"{path} is a folder. Give a file name.")
    if path.exists() and not overwrite:
        raise UserError(f"{path} exists. Choose another name, or pass --overwrite to replace it.")
    if not path.parent.is_dir():
        raise UserError(f"cannot write {path}: there is no folder {path.parent}. Create it first.")
    if not os.access(path.parent, os.W_OK):
        raise UserError(f"cannot write {path}: the folder is read-only. Choose another.")
