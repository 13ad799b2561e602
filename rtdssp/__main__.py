"""``python -m rtdssp``."""

from rtdssp.cli import main

main(prog_name="rtdssp")
