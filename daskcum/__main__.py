"""Run the command as ``python -m daskcum``."""

from daskcum._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
