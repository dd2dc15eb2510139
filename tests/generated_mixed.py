"""Seeded designs and random-effect terms for the mixed model, of which many do not identify all their parameters."""

import numpy as np
import pandas as pd

# arm is constant within a subject, h and h3 within an item, and site within a subject.
FIXED = ["x + arm", "t * arm", "h * arm + x", "h3 + x", "C(t) + arm", "C(site) + t"]
OF_SUBJECTS = [
    "(1 | id)",
    "(t | id)",
    "(t || id)",
    "(0 + arm | id)",
    "(arm | id)",
    "(h | id)",
    "(1 | id) + (0 + arm:t | id)",
    "(1 | site/id)",
    "(0 + h | id)",
]
OF_ITEMS = [
    "",
    "",
    " + (1 | item)",
    " + (0 + h | item)",
    " + (h | item)",
    " + (h3 | item)",
    " + (arm | item)",
    " + (1 | t)",
]


def mixed_case(seed):
    """A formula that lmer reads too, and its data."""
    rng = np.random.default_rng([33, seed])
    n_subjects, n_items, n_times = rng.integers(12, 31), rng.integers(6, 13), rng.integers(2, 5)
    subject, item = np.divmod(np.arange(n_subjects * n_items), n_items)
    data = pd.DataFrame({"id": subject, "item": item, "site": subject // 2 % 5, "x": rng.normal(size=len(item))})
    data["t"] = rng.integers(n_times, size=len(item))
    data["arm"] = np.array(["A", "B"])[subject % 2]
    data["h"] = np.array(["hi", "lo"])[item % 2]
    data["h3"] = np.array(["p", "q", "r"])[item % 3]

    def effect(codes):
        return rng.choice([0, 0.5, 1]) * rng.normal(size=codes.max() + 1)[codes]

    slopes = 0.5 * effect(subject) * data.t + effect(subject) * (item % 2)
    data["y"] = 0.3 * data.x + rng.normal(size=n_subjects)[subject] + effect(item) + effect(data.site) + slopes
    data["y"] += rng.normal(size=len(data))
    formula = f"y ~ {rng.choice(FIXED)} + {rng.choice(OF_SUBJECTS)}{rng.choice(OF_ITEMS)}"
    return formula, data[rng.random(len(data)) > rng.choice([0, 0.15])].round(6)
