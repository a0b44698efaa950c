"""The contacts saved and the power lost by stopping at a rejection, under real missingness.

The outcomes are those of outcomes.py, and the files need BAYES_MNAR_SOURCES. The budget is 400
random contacts, or 40% of the missing units if that is less. The test is run after 1/8, 1/4, 1/2
and all of it. The rows are fixed, the lists are drawn repeatedly, and every contact answers. The
summary covers only the outcomes whose power with the whole budget is over 0.8.

The test is the default one, with the terms that the lack-of-fit check proposes. It is computed by
the kernels, not by the public calls.
"""

import argparse
import os
import warnings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd
from outcomes import MAX_SHARE, average_by_source, load_outcomes

import bayes_mnar as bm
from bayes_mnar.checks.model_checks import add_proposed_terms
from bayes_mnar.data.stage_one import read_study
from bayes_mnar.estimators.response_models import fit_probabilities
from bayes_mnar.hypothesis_tests.looks import Looks, compute_score_information
from bayes_mnar.model.whitening import compute_weighted_whitener
from bayes_mnar.numerics.binary_regression import BinaryData, fit_nested_models
from bayes_mnar.numerics.links import LOGIT


def measure_looks(outcome, w, n_lists, rng):
    """Power without and with early stopping, and the share of the contacts used with it."""
    missing, y = np.asarray(outcome.missing), outcome.complete[outcome.name].to_numpy()
    sizes = (min(400, MAX_SHARE * missing.sum()) * np.array([1, 2, 4, 8]) / 8).round().astype(int)
    pi, recovery_rates = fit_probabilities(w, missing, np.ones(len(y))), sizes / missing.sum()
    information = np.array(
        [compute_score_information(pi, np.full(len(y), r)) for r in recovery_rates]
    )
    boundaries = Looks.from_fractions(information / information[-1]).compute_boundaries(0.05)
    terms = compute_weighted_whitener(np.vstack([w, y]), np.ones(len(y))) @ np.vstack([w, y])
    respondents, start, results = terms[:, ~missing], np.zeros(len(terms) - 1), []

    def compute_z(recovered):
        stacked_terms = np.hstack([respondents, terms[:, recovered]])
        response = 1.0 * (np.arange(stacked_terms.shape[1]) >= respondents.shape[1])
        offset = np.full(len(response), np.log(response.mean()))
        statistic, *_, converged = fit_nested_models(
            BinaryData(LOGIT, stacked_terms, response, 1.0 - response, offset),
            len(start),
            start,
            1e-6,
        )
        return np.sqrt(statistic) * converged

    for _ in range(n_lists):
        order = rng.permutation(np.flatnonzero(missing))
        final_z = compute_z(order[: sizes[-1]])
        z_by_look = (compute_z(order[:size]) if size < sizes[-1] else final_z for size in sizes)
        stopping_look = next(
            (look for look, z_at_look in enumerate(z_by_look) if z_at_look > boundaries[look]), None
        )
        results.append(
            (
                final_z > 1.959964,
                stopping_look is not None,
                sizes[-1 if stopping_look is None else stopping_look] / sizes[-1],
            )
        )
    columns = dict(zip(["power", "with looks", "contacts"], np.mean(results, axis=0), strict=True))
    return {"source": outcome.source, **columns, "lost": columns["power"] - columns["with looks"]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lists", type=int, default=60)
    n_lists, rows = parser.parse_args().lists, []
    warnings.simplefilter("ignore", bm.MnarWarning)
    for seed, outcome in enumerate(load_outcomes()):
        rng, study = (
            np.random.default_rng(seed),
            read_study(bm.SelectionModel(outcome.formula), outcome.data),
        )
        row = measure_looks(outcome, study.units.w, 10, rng)
        if row["power"] >= 0.5:  # The others are far from 0.8.
            row = measure_looks(outcome, add_proposed_terms(study).units.w, n_lists, rng)
        rows.append(row)
    high_power = pd.DataFrame(rows).query("power > 0.8")
    print(f"{len(high_power)} of {len(rows)} outcomes have power over 0.8. By source:")
    print(
        average_by_source(high_power).round(3),
        "By outcome:",
        high_power.mean(numeric_only=True).round(3),
        sep="\n",
    )
