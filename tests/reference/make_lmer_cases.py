"""Writes lmer_cases.json: lmerTest's fits of the first generated mixed models."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent))
from generated_mixed import mixed_case  # noqa: E402


def lmer_fits(n_cases):
    cases = [data.assign(case=seed, formula=formula) for seed in range(n_cases) for formula, data in [mixed_case(seed)]]
    with tempfile.TemporaryDirectory() as folder:
        pd.concat(cases).to_csv(f"{folder}/cases.csv", index=False)
        subprocess.run(["Rscript", HERE / "lmer_cases.R", f"{folder}/cases.csv", f"{folder}/fits.json"], check=True)
        return json.loads(Path(folder, "fits.json").read_text())


if __name__ == "__main__":
    (HERE / "lmer_cases.json").write_text(json.dumps(lmer_fits(50)))
