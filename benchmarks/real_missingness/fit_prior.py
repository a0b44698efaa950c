"""Fit the empirical prior on psi to the sources of `FITTED`, and check it on the others.

An outcome's effect is psi times its residual standard deviation, estimated from all of its rows.
The prior's scale is the one at which random recovery has, on average, the power that the prior
expects. Its spread between units has the greatest likelihood. Each source counts equally.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from outcomes import by_source, outcomes
from scipy import optimize, special, stats

import bayes_mnar as bm
from bayes_mnar.data.stage_one import read_study
from bayes_mnar.hypothesis_tests.likelihood_ratio import NestedTest
from bayes_mnar.hypothesis_tests.methods import flexible_terms, sample_of
from bayes_mnar.model.basis import spanning
from bayes_mnar.model.priors import EMPIRICAL_NU, EMPIRICAL_SCALE, EMPIRICAL_SPREAD, PSI_WIDTH

GRID = np.sinh(np.linspace(-6, 6, 1201)) / 50
CELLS = np.gradient(GRID)


def measured(outcome):
    """The effect with its error, and the evidence that psi changes with the covariates."""
    study = read_study(bm.SelectionModel(outcome.formula, family="auto"), outcome.data)
    fitted, spread = study.regression
    residual = (outcome.complete[outcome.name].to_numpy() - fitted) / spread
    x = study.units.x - study.units.x.mean(axis=1, keepdims=True)
    x = np.clip(spanning(x[1:], np.full(len(study), 1 / len(study))) @ x[1:], -3, 3)
    w = np.vstack([flexible_terms(study.units, outcome.missing.sum()), fitted])
    test = NestedTest(sample_of(study, slice(None), w, residual[None]))
    effect, error = (part[-1] for part in test.estimates())
    # The scores of the slopes, given the effect, in directions in which they are independent.
    p = special.expit(test.full.coefficients @ test.terms)
    root, slopes = np.sqrt(p * (1 - p)), residual * x
    slopes -= np.linalg.lstsq((test.terms * root).T, (slopes * root).T)[0].T @ test.terms
    information, axes = np.linalg.eigh((slopes * root**2) @ slopes.T)
    information = np.maximum(information, 1e-9)
    scores = axes.T @ slopes @ (outcome.missing - p) / np.sqrt(information)
    rate = outcome.contacts / outcome.missing.sum()
    kept = np.average(rate / (rate * p + 1 - p), weights=(root * residual) ** 2)
    return {
        "source": outcome.source,
        "checking": outcome.checking,
        "effect": effect,
        "error": error,
        "kept": kept,  # The share of the information that the budget buys.
        "scores": scores,
        "information": information / len(x),
    }


def log_likelihood(table, law, spread=0.0):
    """Of each outcome, if effects follow `law`, and differ between units by `spread` of theirs."""
    prior, values = law.logpdf(GRID) + np.log(CELLS), []
    for row in table.itertuples():
        variance = 1 + np.outer((spread * GRID) ** 2, row.information)
        slopes = -0.5 * np.sum(row.scores**2 / variance + np.log(variance), axis=1)
        values.append(
            special.logsumexp(prior + stats.norm.logpdf(row.effect, GRID, row.error) + slopes)
        )
    return pd.Series(values, table.index)


def rejecting(mean, sd=1.0):
    """The chance that a normal score lies beyond the two-sided 5% points."""
    return stats.norm.sf(1.96, mean, sd) + stats.norm.cdf(-1.96, mean, sd)


def powers(table, law):
    """Of random recovery: expected under `law`, and found given each outcome's own rows."""
    size = np.sqrt(table["kept"]) / table["error"]
    expected = rejecting(np.outer(size, GRID)) @ (law.pdf(GRID) * CELLS)
    found = rejecting(size * table["effect"], np.sqrt(1 - table["kept"]))
    return table[["source"]].assign(expected=expected, found=found, excess=expected - found)


def student(scale, nu=EMPIRICAL_NU):
    return stats.t(nu, 0, scale)


def report(table):
    """Print the prior that fits these outcomes best, and how others compare with the package's."""

    def likeliest(of):
        def loss(value):
            return -of(value).groupby(table["source"]).mean().sum()

        return optimize.minimize_scalar(loss, bounds=(0.01, 2), options={"xatol": 1e-3}).x

    scale = optimize.brentq(
        lambda value: by_source(powers(table, student(value))).loc["excess", "mean"], 0.02, 1
    )
    by_likelihood = likeliest(lambda value: log_likelihood(table, student(value)))
    spread = likeliest(lambda value: log_likelihood(table, student(scale), value))
    sizes = table["effect"].abs().quantile([0.25, 0.5, 0.75, 0.95]).round(2).tolist()
    print(f"{len(table)} outcomes of {table['source'].nunique()} sources")
    print(f"Quartiles and 95% point of the effects' size: {sizes}")
    print(f"Scale {scale:.3f} (by likelihood {by_likelihood:.3f}), and spread {spread:.2f}")
    print("Power of random recovery, under the package's empirical prior:")
    print(by_source(powers(table, student(EMPIRICAL_SCALE))).round(3))
    ours = log_likelihood(table, student(EMPIRICAL_SCALE))
    others = {
        "the default prior": log_likelihood(table, stats.norm(0, PSI_WIDTH)),
        "2 degrees of freedom": log_likelihood(table, student(0.9 * EMPIRICAL_SCALE, 2)),
        "5 degrees of freedom": log_likelihood(table, student(1.1 * EMPIRICAL_SCALE, 5)),
        "psi differs between units": log_likelihood(
            table, student(EMPIRICAL_SCALE), EMPIRICAL_SPREAD
        ),
    }
    gains = pd.DataFrame(others).sub(ours, axis=0).assign(source=table["source"])
    print("Log likelihood gained for each outcome, against the package's t with one psi for all:")
    print(by_source(gains).round(3), end="\n\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", help="where the sources that are files lie")
    warnings.simplefilter("ignore", bm.MnarWarning)
    found = pd.DataFrame(map(measured, outcomes(folder=parser.parse_args().folder)))
    for checking, part in found.groupby("checking"):
        print("Sources kept for checking:" if checking else "Sources for the fit:", end=" ")
        report(part)
