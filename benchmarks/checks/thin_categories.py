"""Coverage under raking when a category has few units or few clusters.

Each case has 1,000 generated studies, of 400 units or of 40 clusters of 15, whose means vary half
as much as their units. Two fifths are missing, and three fifths of those are recovered. The small
category has 1 to 10 units or clusters, and 0.5% to 30% of the population's total.

Raking hides the sampling error of such a category. The package corrects the variance for that, and
refuses the study if it cannot. Coverage is computed among the studies that were not refused, for
`estimate` and for replicate weights.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from repeated import format_shares, repeat_studies
from scipy import special

import bayes_mnar as bm
from bayes_mnar.errors import DataError


def simulate_study(seed, n_thin, share, is_clustered):
    """Return whether one study was refused, and else whether its intervals cover the truth, 0."""
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(40), 15) if is_clustered else np.arange(400)
    size = len(cluster)
    rows = pd.DataFrame({"cluster": cluster, "x": rng.normal(size=size)})
    rows["group"] = np.where(cluster < n_thin, "thin", np.where(cluster % 2, "a", "b"))
    rows["y"] = rows["x"] + rng.normal(size=size) + 0.7 * rng.normal(size=size)[cluster]
    rows["first"] = rng.random(size) > 0.4
    rows["asked"] = ~rows["first"] & (rng.random(size) < 0.6)
    rows["y"] = rows["y"].where(rows["first"] | rows["asked"])
    survey = bm.Survey(cluster="cluster") if is_clustered else None
    model = bm.SelectionModel("y ~ x", survey=survey)
    follow_up = bm.external_follow_up(model, rows, answered="first", approached="asked")
    totals = {"group": {"a": 500 * (1 - share), "b": 500 * (1 - share), "thin": 1000 * share}}
    try:
        row = bm.estimate(follow_up, totals=totals).to_frame().iloc[0]
        weights = bm.weights(follow_up, totals=totals, replicates=100, seed=seed)
    except DataError:
        return {"refused": True, "estimate": np.nan, "replicates": np.nan}
    weighted_mean, replicate_se = weights.means.iloc[0, :2]
    critical_value = special.stdtrit(weights.degrees_of_freedom, 0.975)
    return {
        "refused": False,
        "estimate": row["low"] <= 0 <= row["high"],
        "replicates": abs(weighted_mean) <= critical_value * replicate_se,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=1000)
    n_studies = parser.parse_args().studies
    warnings.simplefilter("ignore", bm.MnarWarning)
    cases = [(1, 0.005), (1, 0.1), (2, 0.03), (2, 0.1), (3, 0.1), (5, 0.1), (5, 0.3), (10, 0.3)]
    for is_clustered in (False, True):
        for n_thin, share in cases:
            case = n_thin, share, is_clustered
            table = repeat_studies(lambda seed, case=case: simulate_study(seed, *case), n_studies)
            kind = "clusters" if is_clustered else "units"
            print(f"{n_thin} {kind}, share {share}: {format_shares(table)}", flush=True)
