"""Wrote format_1/awkward.pickle, under version 0.1.0: fits which that version saved but could not open whole."""

import datetime
import pickle
from pathlib import Path

import pandas as pd
import statsmodels.api as sm
from dateutil import tz
from scipy import stats

import robustgee as rg
import robustgee.formula.api as smf

assert rg.__version__ == "0.1.0"
dental, links = rg.datasets.load_dental()[:60], sm.families.links
instants = pd.to_datetime(dental.age * 30, unit="D", utc=True, origin="2020-01-01")
zones = {
    "dateutil": tz.gettz("Europe/Paris"),
    "dateutil offset": tz.tzoffset("India", 19800),
    "dateutil utc": tz.tzutc(),
    "offset": datetime.timezone(datetime.timedelta(hours=-3, minutes=-30)),
}
models = {
    name: smf.robust_gee("distance ~ age", "subject", dental, time=instants.dt.tz_convert(zone))
    for name, zone in zones.items()
}
models["float16"] = smf.robust_gee(
    "distance ~ age", "subject", dental.assign(w=1).astype({"w": "float16"}), weights="w"
)
gamma, probit = sm.families.Gamma(links.Log()), sm.families.Binomial(links.Probit(dbn=stats.t(3)))
gamma.variance = sm.families.varfuncs.Power(1.3)
models["variance"] = smf.robust_gee("distance ~ age", "subject", dental, family=gamma, norm="least_squares")
models["link"] = smf.robust_gee("I(distance > 23) ~ age", "subject", dental, family=probit)
saved = {}
for name, built in models.items():
    results = built.fit()
    times = results.working_correlation.index.astype(str).tolist()
    saved[name] = pickle.dumps(results, 4), times, results.predict({"age": [9]}).tolist()
(Path(__file__).with_name("format_1") / "awkward.pickle").write_bytes(pickle.dumps(saved, 4))
