"""``python -m robustgee`` prints a robust analysis of the bundled dental data."""

import robustgee as rg
import robustgee.formula.api as smf

if __name__ == "__main__":
    dental = rg.datasets.load_dental()
    results = smf.robust_gee(
        "distance ~ age * male", "subject", dental, time="age", cov_struct="exchangeable", residuals="conditional"
    ).fit()
    print(results.summary())
