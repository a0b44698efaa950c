"""A generated study with ten mixed covariates, of any size."""

import numpy as np
import pandas as pd

FORMULA = (
    "y ~ age + log(income) + score + visits + weight + distance "
    "+ female + urban + region + education"
)


def generate_large_study(n_rows: int, seed: int = 0) -> pd.DataFrame:
    """Stage-one data in which about a quarter of `y` is missing not at random."""
    rng = np.random.default_rng(seed)
    shared_factor = rng.normal(size=n_rows)
    data = pd.DataFrame(
        {
            "id": np.arange(n_rows),
            "age": np.clip(np.round(45 + 12 * rng.normal(size=n_rows)), 18, 90),
            "income": np.round(np.exp(10 + 0.4 * shared_factor + 0.5 * rng.normal(size=n_rows))),
            "score": np.round(0.5 * shared_factor + rng.normal(size=n_rows), 3),
            "visits": rng.poisson(2, n_rows),
            "weight": np.round(rng.normal(75, 12, n_rows), 1),
            "distance": np.round(rng.gamma(2, 5, n_rows), 2),
            "female": rng.integers(2, size=n_rows),
            "urban": rng.choice(["yes", "no"], n_rows, p=[0.7, 0.3]),
            "region": rng.choice(["north", "south", "east", "west"], n_rows),
            "education": np.array(["low", "middle", "high"])[
                np.digitize(shared_factor, [-0.5, 0.7])
            ],
        }
    )
    wealth = np.log(data["income"]) - 10
    y = 50 + 4 * wealth + 2 * data["score"] + 0.1 * data["age"] + 8 * rng.normal(size=n_rows)
    eta = -1.5 - 1.2 * wealth + 0.05 * (data["age"] - 45) + 0.8 * (data["region"] == "south")
    eta += -0.4 * data["female"] - 0.02 * (y - 55)
    return data.assign(y=y.round(2).mask(rng.logistic(size=n_rows) < eta))
