"""Writes unbalanced.csv, the simulated study that make_reference.R fits."""

from pathlib import Path

import numpy as np
import pandas as pd

generator = np.random.default_rng(2002)
subject = np.repeat(np.arange(1, 46), generator.integers(1, 7, 45))
n_rows = len(subject)
frame = pd.DataFrame(
    {"subject": subject, "arm": np.array(list("abc"))[subject % 3], "x": generator.normal(size=n_rows)}
)
frame["t"] = frame.groupby("subject").cumcount()
predictor = 0.4 + 0.15 * frame.t + 0.5 * (frame.arm == "b") + 0.3 * frame.x
effect = generator.normal(size=46)[subject]
wild = generator.random(n_rows) < 0.05
frame["y"] = predictor + effect + generator.standard_t(4, n_rows) + 9 * wild
frame["count"] = generator.poisson(np.exp(predictor + 0.2 * effect)) + 15 * wild
frame["binary"] = 1 * (generator.logistic(size=n_rows) < 2 * predictor - 2 + effect)
frame["trials"] = generator.integers(1, 12, n_rows)
frame["successes"] = generator.binomial(frame.trials, 1 / (1 + np.exp(1 - predictor)))
frame["amount"] = np.exp(predictor) * generator.gamma(4, 0.25, n_rows) * (1 + 6 * wild)
frame["weight"] = generator.integers(1, 4, n_rows)
frame.round(5).to_csv(Path(__file__).with_name("unbalanced.csv"), index=False)
