"""Writes nested.csv: made-up patients with two eyes, seen at most of seven times."""

from pathlib import Path

import numpy as np
import pandas as pd

generator = np.random.default_rng(11)
patient, eye, t = (index.ravel() for index in np.indices((24, 2, 7)))
lags = np.abs(np.subtract.outer(np.arange(7), np.arange(7)))
errors = (generator.normal(size=(48, 7)) @ np.linalg.cholesky(0.5**lags).T).ravel()
level, slope = generator.multivariate_normal([0, 0], [[2, 0.2], [0.2, 0.15]], 24)[patient].T
own, x = generator.normal(size=48)[2 * patient + eye], generator.normal(size=len(t))
y = 3 + 0.4 * t + 0.8 * (patient % 2) + 0.5 * x + level + slope * t + own + errors
frame = pd.DataFrame(
    {"patient": patient, "eye": np.array(["left", "right"])[eye], "t": t, "arm": patient % 2, "x": x, "y": y}
)
frame[generator.random(len(t)) < 0.7].round(3).to_csv(Path(__file__).with_name("nested.csv"), index=False)
