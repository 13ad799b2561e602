"""``python -m rtdssp``."""

from rtdssp.cli import main

if __name__ == "__main__":
    main(prog_name="rtdssp")
