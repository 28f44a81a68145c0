"""``python -m elmcvx`` is the ``elmcvx`` command."""

from elmcvx.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
