"""`python -m flwr_fjdgd` is the `fjdgd` command."""

from flwr_fjdgd.cli import main

if __name__ == "__main__":
    main()
