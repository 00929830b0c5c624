"""Measure jaxprobit's speed and memory beside its peers, and print Markdown tables."""

import argparse
from pathlib import Path

from scripts.benchmarks import scaling_report, speed_report
from scripts.benchmarks.harness import Settings, environment
from scripts.benchmarks.speed_report import WORKLOADS

PARTS = {
    "study": speed_report.study,
    "first": speed_report.first,
    "cores": scaling_report.cores,
    "memory": scaling_report.memory,
    "growth": scaling_report.growth,
}
NAMES = [*WORKLOADS, "floor", *PARTS]


def parse() -> tuple[list[str], Settings]:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"any of {', '.join(NAMES)}; or all. By default the workloads and study"
    )
    parser.add_argument("--turnout", type=Path, metavar="PATH", help=speed_report.TURNOUT_SOURCE)
    parser.add_argument("--no-peers", action="store_true", help="measure jaxprobit alone, as on a GPU")
    parser.add_argument("--seconds", type=float, default=3.0, metavar="S", help="length of a run (default 3)")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that everything runs")
    given = parser.parse_args()
    if unknown := [name for name in given.names if name not in (*NAMES, "all")]:
        parser.error(f"unknown name {unknown[0]}; choose from {', '.join(NAMES)}, all")
    if given.turnout and not given.turnout.is_file():
        parser.error(f"{given.turnout} is not a file")
    if not given.seconds > 0:
        parser.error("--seconds must be positive")
    settings = Settings(
        seconds=min(given.seconds, 0.2) if given.quick else given.seconds,
        turnout=given.turnout and str(given.turnout.resolve()),
        peers=not given.no_peers,
        quick=given.quick,
    )
    return NAMES if "all" in given.names else given.names or [*WORKLOADS, "study"], settings


def main() -> None:
    names, settings = parse()
    print(environment(settings), flush=True)
    workloads = [name for name in WORKLOADS if name in names]
    if workloads:
        speed_report.workloads(workloads, settings)
    if "floor" in names:
        speed_report.floor(workloads or list(WORKLOADS), settings)
    for name, report in PARTS.items():
        if name in names:
            report(settings)


if __name__ == "__main__":
    main()
