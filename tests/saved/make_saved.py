"""Writes one saved fit per estimator in the current format. Never rewrite the files of a released format."""

import json
import pickle
from pathlib import Path

import numpy as np

import robustgee as rg
import robustgee.formula.api as smf
from robustgee._saving.schema import FORMAT

OPTIONS = {
    "robust_gee": {"cov_struct": "exchangeable"},
    "rank_gee": {"cov_struct": "ar1"},
    "trimmed_gee": {"cov_struct": "stationary", "family": "gamma"},
    "el_gee": {},
    "growth_curve": {},
    "conditional": {"cov_struct": "cholesky", "residuals": "conditional"},
    "robust_mixedlm": {"re_formula": "~ age"},
    "robust_mmrm": {"cov_struct": "toeplitz", "scale_by": "visit"},
    "ordinal": {"cov_struct": "exchangeable", "family": "ordinal"},
    "mixed_amounts": {"family": "gamma"},
    "amounts": {"cov_struct": "exchangeable", "family": "gamma", "link": "log", "residuals": "conditional"},
}
folder = Path(__file__).with_name(f"format_{FORMAT}")
folder.mkdir()
recorded = {}
for name, options in OPTIONS.items():
    function = getattr(smf, name, smf.robust_mixedlm if name.startswith("mixed") else smf.robust_gee)
    dental = rg.datasets.load_dental()
    results = function("distance ~ age * C(male)", groups="subject", data=dental, time="age", **options).fit()
    # numpy 1 cannot open the arrays that numpy 2 writes under protocol 5, and CI runs both.
    (folder / f"{name}.pickle").write_bytes(pickle.dumps(results, protocol=4))
    recorded[name] = {
        "table": results.summary_frame().to_numpy().tolist(),
        "weights": results.robust_weights.tolist(),
        "naive": results.standard_errors("naive").tolist(),
        "prediction": np.ravel(results.predict({"age": [9], "male": [1]})).tolist(),
    }
(folder / "recorded.json").write_text(json.dumps(recorded))
