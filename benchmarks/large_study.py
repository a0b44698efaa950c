"""A generated study with ten mixed covariates, of any size."""

import numpy as np
import pandas as pd

FORMULA = (
    "y ~ age + log(income) + score + visits + weight + distance "
    "+ female + urban + region + education"
)


def large_study(rows: int, seed: int = 0) -> pd.DataFrame:
    """Stage-one data in which about a quarter of `y` is missing not at random."""
    rng = np.random.default_rng(seed)
    common = rng.normal(size=rows)
    data = pd.DataFrame(
        {
            "id": np.arange(rows),
            "age": np.clip(np.round(45 + 12 * rng.normal(size=rows)), 18, 90),
            "income": np.round(np.exp(10 + 0.4 * common + 0.5 * rng.normal(size=rows))),
            "score": np.round(0.5 * common + rng.normal(size=rows), 3),
            "visits": rng.poisson(2, rows),
            "weight": np.round(rng.normal(75, 12, rows), 1),
            "distance": np.round(rng.gamma(2, 5, rows), 2),
            "female": rng.integers(2, size=rows),
            "urban": rng.choice(["yes", "no"], rows, p=[0.7, 0.3]),
            "region": rng.choice(["north", "south", "east", "west"], rows),
            "education": np.array(["low", "middle", "high"])[np.digitize(common, [-0.5, 0.7])],
        }
    )
    wealth = np.log(data["income"]) - 10
    y = 50 + 4 * wealth + 2 * data["score"] + 0.1 * data["age"] + 8 * rng.normal(size=rows)
    eta = -1.5 - 1.2 * wealth + 0.05 * (data["age"] - 45) + 0.8 * (data["region"] == "south")
    eta += -0.4 * data["female"] - 0.02 * (y - 55)
    return data.assign(y=y.round(2).mask(rng.logistic(size=rows) < eta))
