"""A small table of named sites."""

import numpy as np
import pandas as pd


def sites(rows=90):
    random = np.random.default_rng(3)
    age, dose = random.integers(20, 90, rows), random.normal(1500, 400, rows).round(2)
    return pd.DataFrame(
        {
            "agent": np.resize(["Zürich", "New York", "Genève"], rows),
            "age": age,
            "dose": dose,
            "ward": random.choice(["A", "B", "Süd"], rows),
            "label": np.where(age / 55 > dose / 1500, "ill", "well"),
        }
    )
