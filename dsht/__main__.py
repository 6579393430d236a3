"""`python -m dsht`."""

from dsht.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
