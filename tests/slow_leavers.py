"""Conditional mean imputation, one subject at a time, with an analysis of covariance and the full jackknife.

It follows Carpenter, Roger and Kenward (2013) and Wolbers and others (2022). Only the MMRM comes from the package.
"""

import numpy as np

import robustgee.formula.api as smf

FORMULA = "y ~ (arm + base) * C(week)"


def joint_law(strategy, left_at, own, reference):
    """The mean and covariance of all the visits of a subject whose first missed visit for good is ``left_at``."""
    (m, V), (r, R) = own, reference
    before, after = slice(left_at), slice(left_at, None)
    if strategy == "mar" or left_at == len(m):
        return m, V
    if strategy == "copy_reference":
        return r, R
    if strategy == "last_mean":
        return np.append(m[before], np.full(len(m) - left_at, m[max(left_at - 1, 0)])), V
    offset = (m - r)[left_at - 1] if strategy == "copy_increments" and left_at else 0
    slopes = R[after, before] @ np.linalg.inv(R[before, before])
    joint = V.copy()
    joint[after, before] = slopes @ V[before, before]
    joint[before, after] = joint[after, before].T
    joint[after, after] = R[after, after] - slopes @ (R - V)[before, before] @ slopes.T
    return np.append(m[before], r[after] + offset), joint


def conditional_mean(y, mean, covariance):
    seen = np.isfinite(y)
    return mean + covariance[:, seen] @ np.linalg.solve(covariance[np.ix_(seen, seen)], (y - mean)[seen])


def imputed(data, strategies, deltas, fit):
    """(K, m): the responses completed under the strategies, and under missing at random. The reference is arm A."""
    n_visits = data.week.nunique()
    y = data.y.to_numpy().reshape(-1, n_visits)
    means, covariance_of = fit(data)
    own_means = means(data).reshape(y.shape)
    reference_means = means(data.assign(arm="A")).reshape(y.shape)
    covariances = {arm: covariance_of(arm) for arm in data.arm.unique()}
    completed, at_random = np.empty((2, *y.shape))
    for i, (subject, arm) in enumerate(data[["id", "arm"]].to_numpy()[::n_visits]):
        own = own_means[i], covariances[arm]
        left_at = np.flatnonzero(np.isfinite(y[i])).max(initial=-1) + 1
        law = joint_law(strategies[subject], left_at, own, (reference_means[i], covariances["A"]))
        at_random[i] = conditional_mean(y[i], *own)
        shifted = conditional_mean(y[i], *law) + deltas.get(arm, 0)
        completed[i] = np.append(at_random[i, :left_at], shifted[left_at:])
    return completed, at_random


def mmrm(cov_by=None, formula=FORMULA):
    def fit(data):
        model = smf.robust_mmrm(formula, data, groups="id", time="week", cov_by=cov_by, norm="least_squares")
        results = model.fit("naive")
        table = results.cov_within
        return lambda rows: np.asarray(results.predict(rows)), lambda arm: (table.loc[arm] if cov_by else table).values

    return fit


def effects(data, completed):
    """Each other arm less arm A, at the last visit."""
    subjects = data.drop_duplicates("id")
    arms = sorted(subjects.arm.unique())
    design = np.column_stack([np.ones(len(subjects)), subjects.base, *(subjects.arm == arm for arm in arms[1:])])
    return np.linalg.lstsq(design, completed[:, -1], rcond=None)[0][2:]


def analysis(data, strategies, deltas, fit):
    """The estimates, and their errors with the shifts free to move and held fixed."""
    completed, at_random = imputed(data, strategies, deltas, fit)
    shifts = completed - at_random
    without_each = []
    for i, subject in enumerate(data.id.unique()):
        others = data[data.id != subject]
        moved, base = imputed(others, strategies, deltas, fit)
        without_each.append([effects(others, moved), effects(others, base + np.delete(shifts, i, axis=0))])
    sampling, anchored = np.std(without_each, axis=0) * np.sqrt(len(shifts) - 1)
    return effects(data, completed), sampling, anchored
