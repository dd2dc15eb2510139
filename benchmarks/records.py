"""What each table of the manual says about its origin, so that a stale one can be found."""

import ast
import hashlib
import os
import platform
import re
from datetime import date
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TABLES = ROOT / "docs" / "tables"
# These folders only present fits, so no simulated figure depends on them. Timings do.
PRESENTING = {"_plots", "_reporting", "_saving", "_statsmodels"}
RECORD = re.compile(r"<!-- benchmarks/(?P<script>\w+)\.py (?P<part>\w+); code (?P<digest>\w+);")


def machine():
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", "statsmodels"))
    return f"{os.cpu_count()} cores ({platform.machine()}), Python {platform.python_version()}, {packages}"


class _WithoutProse(ast.NodeTransformer):
    """Docstrings and messages change no figure."""

    def visit_Constant(self, node):
        return ast.Constant("") if isinstance(node.value, str) and " " in node.value else node

    def visit_JoinedStr(self, node):
        return ast.Constant("")


def _scripts(script):
    """A benchmark, and those that it imports."""
    path = ROOT / "benchmarks" / f"{script}.py"
    names = re.findall(r"^from (\w+) import", path.read_text(), re.MULTILINE)
    others = (name for name in names if name != "records" and path.with_stem(name).exists())
    return {path}.union(*map(_scripts, others))


def digest(script):
    """Changes with the code that the script's figures depend on."""
    found = hashlib.sha256()
    for path in sorted((ROOT / "robustgee").rglob("*.py")):
        if script == "speed" or not PRESENTING & set(path.relative_to(ROOT).parts):
            found.update(ast.unparse(_WithoutProse().visit(ast.parse(path.read_text()))).encode())
    for path in sorted(_scripts(script)):
        found.update(ast.unparse(ast.parse(path.read_text())).encode())
    return found.hexdigest()[:12]


def record(script, part):
    return f"<!-- benchmarks/{script}.py {part}; code {digest(script)}; {date.today()}; {machine()} -->"


def stale():
    """For each table that other code wrote: its name, and its script and part, or None if it has no record."""
    found = {path.stem: RECORD.match(path.read_text()) for path in sorted(TABLES.glob("*.md"))}
    digests = {script: digest(script) for script in {match["script"] for match in found.values() if match}}
    return {
        name: match and (match["script"], match["part"])
        for name, match in found.items()
        if not match or match["digest"] != digests[match["script"]]
    }
