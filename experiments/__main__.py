"""Run every experiment in turn. To give one its real data or a checkpoint, run it alone."""

import importlib
import sys
from collections.abc import Sequence

from experiments import NAMES
from experiments._report import Report, common_parser


def main(argv: Sequence[str]) -> list[Report]:
    common_parser("python -m experiments", __doc__).parse_args(argv)
    return [importlib.import_module(f"experiments.{name}").main(argv) for name in NAMES]


if __name__ == "__main__":
    main(sys.argv[1:])
