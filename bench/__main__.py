"""Measure speed and memory as ratios, in one run, and print them as a Markdown table."""

import argparse
import sys

import gpuwedge as gw
from bench.approximate import approximate, huge
from bench.auto import auto
from bench.cluster import cluster
from bench.common import HEADER
from bench.comparisons import associations, comparisons, large_comparisons, networks, peers
from bench.gains import gains
from bench.gpu import gpu
from bench.graphs import exact, graphs
from bench.groups import groups
from bench.host import host
from bench.metrics import metrics
from bench.models import models
from bench.multiscale import multiscale
from bench.permutations import permutations
from bench.processes import processes
from bench.release import large_release, release
from bench.screens import large_screens, screens, splitting
from bench.tables import tables
from bench.today import today

SECTIONS = {
    section.__name__: section
    for section in (
        *(exact, graphs, metrics, approximate, huge, permutations, groups, multiscale),
        *(comparisons, peers, networks, associations, models, large_comparisons),
        *(release, large_release),
        *(screens, large_screens, splitting),
        *(processes, tables, auto, today, cluster, host, gains, gpu),
    )
}


def main():
    parser = argparse.ArgumentParser("python -m bench", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    parser.add_argument(
        "--quick", action="store_true", help="smaller jobs, to which no target applies"
    )
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    gw.show_config()
    print(f"\n{HEADER}")
    missed = 0
    for name in options.sections or SECTIONS:
        for row in SECTIONS[name](options.quick):
            row.target = None if options.quick else row.target
            missed += bool(row.target and not row.met)
            print(row, flush=True)
    return f"Targets missed: {missed}" if missed else 0


if __name__ == "__main__":
    sys.exit(main())
