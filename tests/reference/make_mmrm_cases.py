"""Writes mmrm_cases.json: the fits of R's mmrm to two public trials, and to the first generated ones.

MMRM_RSCRIPT names an Rscript that has the packages mmrm and jsonlite, if the usual one has not.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent))
from generated_trials import mmrm_case, real_cases  # noqa: E402

RSCRIPT = os.environ.get("MMRM_RSCRIPT", "Rscript")
DATA = Path(os.environ.get("ROBUSTGEE_DATA", HERE.parents[2] / "shared" / "data"))


def mmrm_fits(n_generated, real=("fev", "antidepressant")):
    cases = []
    for name, (source, formula, reml) in real_cases(real).items():
        path = source if source == "bcva_data" else str(DATA / f"{source}.csv")
        order = "VISIT VISIT" if source == "antidepressant" else ""
        cases.append((name, formula.replace("C(VISIT)", "VISIT"), path, reml, order))
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(n_generated):
            formula, data = mmrm_case(seed)
            data.to_csv(f"{folder}/{seed}.csv", index=False)
            cases.append((str(seed), formula, f"{folder}/{seed}.csv", True, "visit week"))
        table = pd.DataFrame(cases, columns=["name", "formula", "path", "reml", "order"])
        table.to_json(f"{folder}/cases.json", orient="records")
        subprocess.run([RSCRIPT, HERE / "mmrm_cases.R", f"{folder}/cases.json", f"{folder}/fits.json"], check=True)
        return json.loads(Path(folder, "fits.json").read_text())


if __name__ == "__main__":
    (HERE / "mmrm_cases.json").write_text(json.dumps(mmrm_fits(30)))
