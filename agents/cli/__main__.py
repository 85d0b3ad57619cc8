"""`python -m agents.cli` is `marc`."""

from agents.cli import main

if __name__ == "__main__":
    main()
