"""The speed of sampling the posterior, on generated studies.

In Example 1, the PyMC model that integrates the missing outcomes out is compared with models that
have a latent variable for each. The measure is the smallest bulk effective sample size among the
parameters, per second, with four chains of 4,000 draws and tuning included.

`fit` is also timed on 100,000 and a million rows. Fits of that size use Laplace's approximation,
and report its distance from the exact posterior.
"""

import copy
import json
import resource
import subprocess
import sys
import time

from large_study import FORMULA, generate_large_study
from timing import make_row, time_calls


def build_latent_model(posterior, centred: bool):
    """The joint model with the same priors, and a latent variable for each missing outcome."""
    import pymc as pm

    from bayes_mnar.bayes.models.editable import build_editable_model

    observations = posterior.observations
    units = posterior.study.units.take(observations.unknown)
    respondents_only = copy.copy(observations)
    respondents_only.unknown = observations.unknown[:0]
    with build_editable_model(posterior.prior, respondents_only, for_posterior=True) as model:
        mean, sigma = model["beta"] @ units.x, model["sigma"]
        if centred:  # As PyMC imputes a missing value.
            y = pm.Normal("y", mean, sigma)
        else:  # Non-centred, which suits values that the data say little about.
            y = mean + sigma * pm.Normal("error", shape=len(units))
        eta = model["lam"] @ units.w + model["psi"][0] * y
        pm.Bernoulli("still_missing", logit_p=eta, observed=[1] * len(units))
    return model


def measure_effective_rate(model, draws: int) -> float:
    """The least bulk effective size of beta, sigma, lam and psi, for a second of sampling."""
    import nutpie

    from bayes_mnar.bayes.compat import import_arviz

    names = ["beta", "sigma", "lam", "psi"]
    compiled = nutpie.compile_pymc_model(model, var_names=names)
    start = time.process_time()
    trace = nutpie.sample(
        compiled, draws=draws, tune=400, chains=4, cores=1, seed=1, progress_bar=False
    )
    elapsed = time.process_time() - start
    effective_sizes = import_arviz().ess(trace, var_names=names)
    return min(float(effective_sizes[name].min()) for name in names) / elapsed


def fit_large_study(n_rows: int) -> None:
    """Print the processor seconds, the peak megabytes and the diagnostics of one default fit."""
    import bayes_mnar as bm

    model, data = bm.SelectionModel(FORMULA), generate_large_study(n_rows)
    bm.fit(model, data[:2000], draws=25, method="laplace", seed=1)
    start = time.process_time()
    diagnostics = bm.fit(model, data, seed=1).diagnostics.iloc[-1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    print(
        json.dumps(
            [
                time.process_time() - start,
                megabytes,
                diagnostics["sampler"],
                diagnostics["distance"],
            ]
        )
    )


def measure_scaling(quick: bool) -> list[dict]:
    """Each size runs in a process of its own, for its peak memory."""
    fit_times, rows = {}, []
    for size, memory_limit in ((100_000, 1500), (1_000_000, 6000))[: 1 if quick else 2]:
        process = subprocess.run(
            [sys.executable, __file__, str(size)], stdout=subprocess.PIPE, check=True
        )
        fit_times[size], megabytes, sampler, distance = json.loads(process.stdout)
        print(
            f"n = {size:,}: {fit_times[size]:.1f} s, {sampler}, distance {distance:.3f}", flush=True
        )
        rows.append(
            make_row(f"fit's memory at n = {size:,}", megabytes, memory_limit, "MB", "<= 1")
        )
    if not quick:
        times = fit_times[1_000_000], fit_times[100_000]
        rows.append(make_row("fit's time for ten times the rows", *times, "s", "<= 12"))
    return rows


def run(quick: bool) -> list[dict]:
    """Compilation is not counted in PyMC's figures."""
    # First, because a child's peak memory starts from its parent's.
    scaling_rows = measure_scaling(quick)
    import bayes_mnar as bm

    truth = bm.load_scenario("example1")
    data = truth.generate(seed=1)[0]
    posterior = bm.fit(truth.model, data, seed=1)
    models = (
        posterior.pymc_model,
        build_latent_model(posterior, True),
        build_latent_model(posterior, False),
    )
    integrated_rate, *latent_rates = (
        measure_effective_rate(model, 500 if quick else 4000) for model in models
    )
    (fit_time,) = time_calls(lambda: bm.fit(truth.model, data, seed=1), rounds=3)
    return [
        *(
            make_row(
                f"PyMC, outcomes integrated against {name}",
                integrated_rate,
                rate,
                "draws/s",
                ">= 3",
            )
            for name, rate in zip(("latent", "latent, not centred"), latent_rates, strict=True)
        ),
        make_row("default fit at n = 1,000, against a second", fit_time, 1.0, "s", "<= 1"),
        *scaling_rows,
    ]


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].isdigit():
        fit_large_study(int(sys.argv[1]))
    else:
        print(*run("--quick" in sys.argv), sep="\n")
