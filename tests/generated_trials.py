"""Seeded trials with gaps and dropout, each with a formula that R's mmrm reads too."""

import numpy as np
import pandas as pd
from scipy import special

STRUCTURES = ["us", "ar1", "ar1h", "toep", "toeph", "ad", "adh", "cs", "csh", "sp_exp"]


def trial(seed, n_each=40, n_visits=4, n_arms=2, leaving=-2.0, gaps=0.05, effect=1.0):
    """A row for every planned visit, with a missing response where it was missed. High responses lead to dropout."""
    rng = np.random.default_rng(seed)
    n_subjects = n_each * n_arms
    weeks = np.cumsum(rng.integers(1, 4, n_visits)) * 2
    arm = np.arange(n_subjects) % n_arms
    base = rng.normal(size=n_subjects)
    serial = rng.uniform(0.2, 0.8) ** np.abs(np.arange(n_visits) - np.arange(n_visits)[:, None])
    errors = rng.multivariate_normal(np.zeros(n_visits), 0.5 + serial, n_subjects, method="cholesky")
    errors *= np.linspace(1, rng.uniform(1, 2), n_visits) * (1 + 0.3 * arm[:, None])
    leaves = rng.random(errors.shape) < special.expit(leaving + 0.5 * errors)
    is_seen = (np.cumsum(leaves, axis=1) == leaves) & (rng.random(errors.shape) > gaps)
    y = errors + 0.5 * base[:, None] - effect * arm[:, None] * weeks / weeks[-1]
    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(n_subjects), n_visits),
            "week": np.tile(weeks, n_subjects),
            "visit": np.tile([f"Week {week}" for week in weeks], n_subjects),
            "arm": np.repeat(np.array(list("ABCD"))[arm], n_visits),
            "base": np.repeat(base, n_visits).round(6),
            "y": np.where(is_seen, y, np.nan).ravel().round(6),
        }
    )


def mmrm_case(seed):
    """A formula and its data. Under sp_exp, half of the trials have actual times in place of planned ones."""
    rng = np.random.default_rng([34, seed])
    data = trial(rng, rng.integers(15, 50), rng.integers(3, 7), rng.integers(2, 4), -2.5, rng.choice([0, 0.05, 0.15]))
    structure = STRUCTURES[seed % len(STRUCTURES)]
    time = "visit"
    if structure == "sp_exp":
        time = "day"
        data["day"] = (7 * data.week + rng.uniform(-5, 5, len(data)) * (seed % 20 > 9)).round(3)
    mean = rng.choice(["(arm + base) * visit", "arm * visit + base", "arm * week"])
    return f"y ~ {mean} + {structure}({time} | {rng.choice(['id', 'id', 'arm / id'])})", data


# For each public trial: its mean, visit, time, arm and subject.
REAL = {
    "fev": ("FEV1 ~ RACE + SEX + ARMCD * AVISIT", "AVISIT", "VISITN", "ARMCD", "USUBJID"),
    "antidepressant": ("CHANGE ~ (THERAPY + BASVAL) * C(VISIT) + GENDER", "VISIT", "RELDAYS", "THERAPY", "PATIENT"),
    "bcva_data": ("BCVA_CHG ~ BCVA_BL + RACE + ARMCD * AVISIT", "AVISIT", "VISITN", "ARMCD", "USUBJID"),
}


def real_cases(sources):
    """By name: the data's source, the formula, and whether to use REML."""
    cases = {}
    for source in sources:
        mean, visit, time, arm, subject = REAL[source]
        for structure in STRUCTURES:
            term = f"{mean} + {structure}({time if structure == 'sp_exp' else visit} |"
            cases[f"{source} {structure}"] = (source, f"{term} {subject})", True)
            if structure in ("us", "adh", "sp_exp"):
                cases[f"{source} {structure} by arm"] = (source, f"{term} {arm} / {subject})", True)
                cases[f"{source} {structure} ML"] = (source, f"{term} {subject})", False)
    return cases


def differences(model, reml, expected):
    """How far a least-squares model's fits are from mmrm's: relatively for df, and else absolutely."""
    found = dict.fromkeys(["coef", "bse", "df", "f", "llf"], 0.0)
    for cov_type in {"satterthwaite", "kenward_roger"} & set(expected):
        results = model.fit(cov_type, reml=reml)
        table = expected[cov_type]
        order = np.argsort(results.params.to_numpy())
        test = results.wald_test(np.eye(len(order))[1:])
        df = np.append(results.df_inference.iloc[order], test.df_denom)
        gaps = {
            "coef": results.params.iloc[order] - table["coef"],
            "bse": results.bse.iloc[order] - table["bse"],
            "df": df / [*table["df"], table["f_df"]] - 1,
            "f": test.statistic / table["f"] - 1,
            "llf": [results.llf - expected["llf"], results.aic - expected["aic"], results.bic - expected["bic"]],
        }
        found = {name: max(found[name], np.abs(gaps[name]).max()) for name in found}
    return found
