"""Wrote format_1/extras.pickle, under version 0.1.0: fits with other options, fits without rows, and outputs."""

import pickle
from pathlib import Path

import statsmodels.api as sm

import robustgee as rg
import robustgee.formula.api as smf

assert rg.__version__ == "0.1.0"
dental = ("distance ~ age * male", "subject", rg.datasets.load_dental())
epilepsy = ("seizures ~ period + progabide", "subject", rg.datasets.load_epilepsy()[:120])
fits = [
    smf.robust_gee(*epilepsy, family="negative_binomial", norm=rg.norms.Huber("auto")).fit(),
    smf.robust_gee(*dental, norm=sm.robust.norms.AndrewWave(), scale_by="mean").fit_constrained("male = 0"),
    smf.rank_gee(*dental, leverage="hbr", intercept="median").fit("bootstrap", n_boot=20),
    smf.el_gee(*dental, refine=False).fit(),
    smf.growth_curve(*dental).fit(),
]
saved = {"fits": [], "outputs": []}
for results in fits:
    whole, facts = (
        pickle.dumps(results, 4),
        (results.summary().as_text(), results.tuning, results.link_test().statistic),
    )
    if results is fits[0]:
        new = epilepsy[2][:2]
        outputs = results.summary(), results.t_test("period = 0"), results.get_prediction(new), results.get_margeff()
        outputs += results.summary2(), results.wald_test("period = 0"), results.cov_struct
        saved["outputs"] = [pickle.dumps(output, 4) for output in outputs]
    results.remove_data()
    saved["fits"].append((whole, pickle.dumps(results, 4), *facts))
(Path(__file__).with_name("format_1") / "extras.pickle").write_bytes(pickle.dumps(saved, 4))
