"""The `jaxipm` command, also run as `python -m jaxipm`."""

import sys
from collections.abc import Sequence

from jaxipm._cli.arguments import parse
from jaxipm._cli.process import run
from jaxipm._cli.solve import solve_file


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    return run(lambda: solve_file(parse(argv)))


if __name__ == "__main__":
    sys.exit(main())
