"""Yardsticks for the size of psi, which the figure of a sensitivity analysis marks.

No data from stage one estimate the outcome's psi. But a covariate is known for everyone, so its
own psi can be computed, and the empirical prior says how large psi is in real studies.
"""

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.data.study import Study
from bayes_mnar.model.priors import EMPIRICAL_NU, EMPIRICAL_SCALE
from bayes_mnar.model.whitening import compute_weighted_whitener
from bayes_mnar.numerics.binary_regression import BinaryData, fit_binary
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.plots.priors import Yardsticks

ONE_SD_QUANTILES = special.ndtr([-1.0, 0.0, 1.0])
"""A prior's location is the middle one, and its scale half the distance between the others."""


def find_yardsticks(draws: Draws) -> Yardsticks | None:
    """Return the yardsticks for these draws' outcome, or None unless z is that outcome alone."""
    if draws.terms.names["psi"] != (draws.model.response,):
        return None
    study = draws.study
    if study is None:
        residual_sd = np.sqrt(np.mean(draws.build_law(draws.typical_units).sd ** 2))
        effects = pd.Series(dtype=float)
    else:
        residual_sd = study.regression.residual_sd
        effects = compute_covariate_effects(study)
    empirical_unit = EMPIRICAL_SCALE * draws.model.g.scale / residual_sd
    return Yardsticks(
        empirical_limit=empirical_unit * special.stdtrit(EMPIRICAL_NU, 0.95),
        empirical_scale=empirical_unit * special.stdtrit(EMPIRICAL_NU, ONE_SD_QUANTILES[-1]),
        covariate_psi=(effects / residual_sd).rename("psi").rename_axis("covariate"),
    )


def compute_covariate_effects(study: Study) -> pd.Series:
    """Return how far one residual sd of each numeric or binary covariate moves the mechanism.

    Each is treated as the outcome, with the other covariates as its covariates. Its effect is its
    coefficient in a regression of being missing on them all, times its residual sd given the rest.
    """
    frame = study.frame[list(study.model.covariates)]
    terms_by_covariate = {name: _build_main_effect(column) for name, column in frame.items()}
    intercept = np.ones((1, len(frame)))
    is_missing = study.missing.astype(float)
    effects = {}
    for name, own_terms in terms_by_covariate.items():
        if len(own_terms) != 1:
            continue
        others = [terms for other, terms in terms_by_covariate.items() if other != name]
        other_terms = np.vstack([intercept, *others])
        whitened = compute_weighted_whitener(other_terms, intercept[0]) @ other_terms
        coefficients, *_ = np.linalg.lstsq(whitened.T, own_terms[0])
        residuals = own_terms[0] - coefficients @ whitened
        if residuals.std() <= 1e-8 * own_terms[0].std():  # The others determine it.
            continue
        terms = np.vstack([whitened, residuals / residuals.std()])
        data = BinaryData(study.model.g.code, terms, is_missing, 1 - is_missing, 0 * is_missing)
        fit = fit_binary(data, np.zeros(len(terms)), 1e-8)
        if fit.converged and not fit.is_separated[-1]:
            effects[name] = fit.coefficients[-1]
    return pd.Series(effects, dtype=float)


def _build_main_effect(column: pd.Series) -> Floats:
    """Return a number as one term, with its median in any blanks, or a category's indicators."""
    if column.dtype == "category":
        return pd.get_dummies(column, drop_first=True).to_numpy(dtype=float).T
    return column.fillna(column.median()).to_numpy(dtype=float)[None]
