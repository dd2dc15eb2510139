"""Rewrite every table of the manual. It takes about two hours on two cores, which must be otherwise idle."""

import argparse
import subprocess
import sys

from records import ROOT, stale

SCRIPTS = ("example", "responses", "dropout", "efficiency", "papers", "conditional", "level", "speed")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--check", action="store_true", help="only list the tables that other code wrote")
    choice.add_argument("--stale", action="store_true", help="rewrite only those")
    options, origins = parser.parse_args(), stale()
    if options.check:
        sys.exit(f"Stale: {', '.join(origins)}" if origins else print("Every table comes from this code."))
    if options.stale and not all(origins.values()):
        parser.error("some tables have no record, so rewrite them all")
    for script in SCRIPTS:
        parts = sorted({part for name, part in origins.values() if name == script}) if options.stale else []
        if parts or not options.stale:
            subprocess.run([sys.executable, ROOT / "benchmarks" / f"{script}.py", *parts, "--write"], check=True)


if __name__ == "__main__":
    main()
