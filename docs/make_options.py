"""Write options.md from the estimators' declarations. A test fails if that page is out of date."""

from pathlib import Path

from robustgee._estimators.options import ESTIMATORS

PAGE = Path(__file__).with_name("options.md")
OPENING = """# Families and options

Each estimator takes the families and options in its row. Any other in this table is an error that names the remedy. The
{doc}`reference <api>` describes them, with the arguments that all estimators share.

| Estimator | `family` | Options |
|---|---|---|
"""


def text():
    rows = []
    for estimator in sorted(ESTIMATORS, key=lambda each: each.call):
        options = ", ".join(f"`{option}`" for option in estimator.options)
        rows.append(f"| {estimator.call} | {', '.join(estimator.families)} | {options or 'none'} |\n")
    return OPENING + "".join(rows)


if __name__ == "__main__":
    PAGE.write_text(text())
