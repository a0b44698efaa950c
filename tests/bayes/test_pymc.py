"""Sampling from the PyMC models, and PyMC's and ArviZ's own functions on our objects."""

import _thread
import logging
import pickle
import signal
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from bayes_support import (
    MODEL,
    assert_same_law,
    follow_up_posterior,
    generate_study,
    stage_one_posterior,
    tabulate_draws,
)

from bayes_mnar.bayes import compat, fit
from bayes_mnar.bayes.compat import pymc_session
from bayes_mnar.bayes.models.likelihood import JointLikelihood, Mechanism
from bayes_mnar.model import priors
from bayes_mnar.model.priors import Prior
from bayes_mnar.model.selection import SelectionModel

with pymc_session():
    import pymc as pm
    import pytensor

UNCOMPILED = {"mode": "FAST_COMPILE"}


@pytest.mark.slow
def test_both_posteriors_come_from_pymc_on_threads_and_agree_with_the_default(
    monkeypatch, capfd, caplog
):
    defaults = [stage_one_posterior(), follow_up_posterior()]
    for likelihood in (JointLikelihood, Mechanism):  # NUTS may use no gradient but PyMC's.
        monkeypatch.delattr(likelihood, "compute_gradient")
    names = ("mode", "floatX", "on_opt_error", "compute_test_value", "traceback__limit")

    def read_settings():
        return [getattr(pytensor.config, name, None) for name in names], list(warnings.filters)

    earlier_settings = read_settings()
    with ThreadPoolExecutor(2) as pool:
        from_pymc = list(
            pool.map(
                lambda posterior: posterior.refit(method="pymc", draws=250, tune=240), defaults
            )
        )
    assert read_settings() == earlier_settings
    assert capfd.readouterr() == ("", "")
    assert [record.message for record in caplog.records if record.levelno >= logging.WARNING] == []
    for default, pymc in zip(defaults, from_pymc, strict=True):
        assert_same_law(
            tabulate_draws(default),
            tabulate_draws(pymc),
            (2000, min(pymc.diagnostics.ess.min(), 1000)),
        )
    assert list(pymc.diagnostics["sampler"]) == ["NUTS", "NUTS"]
    assert_same_law(default.first_step, pymc.first_step, (2000, pymc.diagnostics["ess"].min()))


@pytest.mark.parametrize("formula", ["y ~ x", "log(y) ~ x"])
@pytest.mark.slow
def test_pymc_predicts_and_scores_from_the_posterior(formula):
    data = generate_study(300)[0]
    data["y"] = np.exp(data["y"] / 6) * 10
    stated = {"beta": {"x": Prior("StudentT", nu=3)}, "sigma": Prior("HalfNormal", sigma=5)}
    posterior = fit(SelectionModel(formula), data, priors=stated, draws=25, seed=1)
    arguments = {"model": posterior.pymc_model, "progressbar": False}
    predicted = pm.sample_posterior_predictive(
        posterior.idata, random_seed=1, compile_kwargs=dict(UNCOMPILED), **arguments
    )
    y = posterior.model.to_response(predicted["posterior_predictive"]["outcome"].to_numpy())
    law = posterior.draws.build_law(posterior.study.units.take(posterior.observations.known))
    scores = ((y.reshape(100, -1) - law.mean) / law.sd).ravel()
    assert abs(scores.mean()) < 4 / len(scores) ** 0.5 > abs(scores.std() - 1)
    log_likelihood = pm.compute_log_likelihood(
        posterior.idata, extend_inferencedata=False, compile_kwargs=dict(UNCOMPILED), **arguments
    )
    total = sum(variable.to_numpy().sum(axis=2) for variable in log_likelihood.data_vars.values())
    np.testing.assert_allclose(total, posterior.idata["log_likelihood"]["unit"].sum("row"), 1e-6)
    assert np.array_equal(
        tabulate_draws(pickle.loads(pickle.dumps(posterior))), tabulate_draws(posterior)
    )


@pytest.mark.slow
def test_the_manual_s_calls_work_as_written_and_leave_idata_whole(tmp_path):
    posterior, az = fit(MODEL, generate_study(100)[0], draws=100, seed=1), compat.import_arviz()
    by_unit = posterior.idata["log_likelihood"]["unit"].to_numpy()
    assert posterior.idata is posterior.idata
    for _ in range(2):
        recomputed = pm.compute_log_likelihood(
            posterior.idata, model=posterior.pymc_model, compile_kwargs=dict(UNCOMPILED)
        )
        total = sum(
            variable.to_numpy().sum(axis=2)
            for variable in recomputed["log_likelihood"].data_vars.values()
        )
        np.testing.assert_allclose(total, by_unit.sum(axis=2), 1e-6)
    for idata in (posterior.idata, pickle.loads(pickle.dumps(posterior.idata))):
        assert np.array_equal(idata["log_likelihood"]["unit"], by_unit)
    assert len(az.compare({"one": posterior.idata, "other": posterior.refit(seed=2).idata})) == 2
    stored = az.from_netcdf(posterior.save(tmp_path / "posterior.nc"))
    assert np.array_equal(stored["posterior"]["beta"], posterior.idata["posterior"]["beta"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_mnar.MnarWarning")
@pytest.mark.parametrize(("family", "levels"), [("ordinal", [1, 2, 5]), ("bernoulli", [1, 2])])
def test_predictive_draws_of_levels_are_the_column_s_values(family, levels):
    data = generate_study(300)[0]
    data["y"] = pd.qcut(data["y"], len(levels), levels).astype(float)
    posterior = fit(SelectionModel("y ~ x", family=family), data, draws=25, seed=1)
    arguments = {"model": posterior.pymc_model, "progressbar": False}
    drawn = pm.sample_posterior_predictive(
        posterior.idata, random_seed=1, compile_kwargs=dict(UNCOMPILED), **arguments
    )["posterior_predictive"]["outcome"].to_numpy()
    assert np.unique(drawn).tolist() == levels
    assert np.corrcoef(drawn.mean(axis=(0, 1)), data["y"].dropna())[0, 1] > 0.3


@pytest.mark.slow
def test_arviz_prefers_the_scale_on_which_the_outcome_is_normal():
    data = generate_study(1500)[0]
    data["y"] += 8
    fits = {
        formula: fit(SelectionModel(formula), data, draws=100, seed=1)
        for formula in ("y ~ x", "log(y) ~ x")
    }
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        ranked = compat.import_arviz().compare(
            {formula: posterior.idata for formula, posterior in fits.items()}
        )
    assert ranked.index[0] == "y ~ x"


def test_ctrl_c_while_sampling_is_raised(monkeypatch):
    gradient, calls = JointLikelihood.compute_gradient, iter(range(10**9))

    def interrupt_gradient(self, point):
        if next(calls) == 500:
            assert threading.current_thread() is not threading.main_thread()
            _thread.interrupt_main()
        return gradient(self, point)

    monkeypatch.setattr(JointLikelihood, "compute_gradient", interrupt_gradient)
    # A shell starts its background jobs with Ctrl-C ignored.
    previous_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            fit(MODEL, generate_study(200)[0], psi_from="all", draws=5000, seed=1)
    finally:
        signal.signal(signal.SIGINT, previous_handler)


ARGUMENTS = {
    "Normal": {"mu": 1, "sigma": 2},
    "StudentT": {"nu": 3, "mu": 1, "sigma": 2},
    "Cauchy": {"alpha": 1, "beta": 2},
    "Laplace": {"mu": 1, "b": 2},
    "Logistic": {"mu": 1, "s": 2},
    "SkewNormal": {"alpha": 3, "mu": 1, "sigma": 2},
    "Uniform": {"lower": -1, "upper": 3},
    "Triangular": {"lower": -1, "c": 0.5, "upper": 3},
    "TruncatedNormal": {"mu": 1, "sigma": 2, "lower": -1, "upper": 2},
    "Beta": {"alpha": 3, "beta": 2},
    "HalfNormal": {"sigma": 2},
    "HalfCauchy": {"beta": 2},
    "HalfStudentT": {"nu": 3, "sigma": 2},
    "Exponential": {"lam": 2},
    "Gamma": {"alpha": 3, "beta": 2},
    "InverseGamma": {"alpha": 3, "beta": 2},
    "LogNormal": {"mu": 1, "sigma": 2},
}


@pytest.mark.parametrize("name", sorted(priors._FAMILIES.keys() - {"DiracDelta"}))
def test_every_prior_has_the_density_of_its_namesake_in_pymc(name):
    law = Prior(name, **ARGUMENTS[name]).law
    values = law.ppf([0.01, 0.3, 0.6, 0.99])
    density = pm.logp(getattr(pm, name).dist(**ARGUMENTS[name]), values)
    mode = pytensor.compile.mode.Mode(linker="py", optimizer="fast_compile")
    np.testing.assert_allclose(law.logpdf(values), density.eval(mode=mode), atol=1e-6)
