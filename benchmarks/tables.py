"""Rewrite the tables of the manual. All of them take hours on two cores, which must be otherwise idle."""

import argparse
import importlib
import subprocess
import sys

from common import origin
from records import ROOT, agree, recorded
from tqdm import tqdm

SCRIPTS = (
    "example",
    "responses",
    "dropout",
    "efficiency",
    "papers",
    "conditional",
    "counts",
    "findings",
    "mixed",
    "generalized",
    "mmrm",
    "leavers",
    "planning",
    "ordinal",
    "level",
    "means",
    "speed",
)


def stale_parts():
    """The script and part behind each stale table, with the names of those tables."""
    stale, current = {}, {}
    for name, match in tqdm(recorded().items(), "Probing", leave=False, disable=None):
        if match is None:
            sys.exit(f"The table {name} has no record of its origin. Write it with its benchmark's --write.")
        script, part = source = match["script"], match["part"]
        if source not in current:
            current[source] = origin(script, getattr(importlib.import_module(script), part))
        if not agree(match["origin"], current[source]):
            stale.setdefault(source, []).append(name)
    return stale


def write(script, *parts):
    subprocess.run([sys.executable, ROOT / "benchmarks" / f"{script}.py", *parts, "--write"], check=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--check", action="store_true", help="only list the stale tables, which takes a minute or two")
    choice.add_argument("--stale", action="store_true", help="rewrite only the stale tables")
    options = parser.parse_args()
    if not (options.check or options.stale):
        for script in SCRIPTS:
            write(script)
        return
    stale = stale_parts()
    for (script, part), names in stale.items():
        print(f"{script}.py {part}: {', '.join(names)}", flush=True)
        if options.stale:
            write(script, part)
    if options.check:
        sys.exit("Those tables are stale." if stale else print("No table is stale."))


if __name__ == "__main__":
    main()
