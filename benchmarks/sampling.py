"""The posterior's speed: integrated against latent outcomes in PyMC, and `fit` against n."""

import copy
import json
import resource
import subprocess
import sys
import time

from large_study import FORMULA, large_study
from timing import row, seconds


def latent_model(posterior, centred: bool):
    """The joint model with the same priors and coordinates, and a variable for each gap."""
    import pymc as pm
    import pytensor.tensor as pt

    from bayes_mnar.bayes.models.pymc_models import joint_model

    observed, standard = posterior.observations, posterior.standard
    rows, at = observed.unknown, standard.at
    known_only = copy.copy(observed)
    known_only.unknown = rows[:0]
    x = standard.study.scalings["beta"].matrix.T @ standard.study.units.x[:, rows] / standard.spread
    with joint_model(posterior.prior, known_only, 0.0, posterior.ridge_slope) as model:
        values = model["standard"]
        mean, sigma = pt.dot(values[at["beta"]], x), pt.exp(values[-1])
        if centred:  # As PyMC imputes a gap.
            residual = pm.Normal("residual", mean, sigma)
        else:  # As an expert would, where the data say little of each value.
            residual = mean + sigma * pm.Normal("error", shape=len(rows))
        z = observed.z_fitted[0] + observed.z_slope[0] * residual
        eta = pt.dot(values[at["lam"]], observed.w) + values[0] * z
        pm.Bernoulli("still_missing", logit_p=eta, observed=[1] * len(rows))
    return model


def effective_rate(model, draws: int) -> float:
    """The least bulk effective size of beta, sigma, lam and psi, for a second of sampling."""
    import nutpie

    from bayes_mnar.bayes.compat import arviz

    names = ["beta", "sigma", "lam", "psi"]
    compiled = nutpie.compile_pymc_model(model, var_names=names)
    start = time.process_time()
    trace = nutpie.sample(
        compiled, draws=draws, tune=400, chains=4, cores=1, seed=1, progress_bar=False
    )
    spent = time.process_time() - start
    sizes = arviz().ess(trace, var_names=names)
    return min(float(sizes[name].min()) for name in names) / spent


def fit_large(rows: int) -> None:
    """Print the processor seconds, the peak megabytes and the diagnostics of one default fit."""
    import bayes_mnar as bm

    model, data = bm.SelectionModel(FORMULA), large_study(rows)
    bm.fit(model, data[:2000], draws=25, method="laplace", seed=1)
    start = time.process_time()
    last = bm.fit(model, data, seed=1).diagnostics.iloc[-1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    print(json.dumps([time.process_time() - start, megabytes, last["sampler"], last["distance"]]))


def scale(quick: bool) -> list[dict]:
    """Each size runs in a process of its own, for its peak memory."""
    found, rows = {}, []
    for size, limit in ((100_000, 1500), (1_000_000, 6000))[: 1 if quick else 2]:
        done = subprocess.run(
            [sys.executable, __file__, str(size)], stdout=subprocess.PIPE, check=True
        )
        found[size], megabytes, sampler, distance = json.loads(done.stdout)
        print(f"n = {size:,}: {found[size]:.1f} s, {sampler}, distance {distance:.3f}", flush=True)
        rows.append(row(f"fit's memory at n = {size:,}", megabytes, limit, "MB", "<= 1"))
    if not quick:
        times = found[1_000_000], found[100_000]
        rows.append(row("fit's time for ten times the rows", *times, "s", "<= 12"))
    return rows


def run(quick: bool) -> list[dict]:
    """Compilation is not counted in PyMC's figures."""
    # First, because a child's peak memory starts from its parent's.
    large = scale(quick)
    import bayes_mnar as bm

    truth = bm.load_scenario("example1")
    data = truth.generate(seed=1)[0]
    posterior = bm.fit(truth.model, data, seed=1)
    models = posterior.pymc_model, latent_model(posterior, True), latent_model(posterior, False)
    ours, *latent = (effective_rate(model, 500 if quick else 4000) for model in models)
    (alone,) = seconds(lambda: bm.fit(truth.model, data, seed=1), rounds=3)
    return [
        *(
            row(f"PyMC, outcomes integrated against {name}", ours, rate, "draws/s", ">= 3")
            for name, rate in zip(("latent", "latent, not centred"), latent, strict=True)
        ),
        row("default fit at n = 1,000, against a second", alone, 1.0, "s", "<= 1"),
        *large,
    ]


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].isdigit():
        fit_large(int(sys.argv[1]))
    else:
        print(*run("--quick" in sys.argv), sep="\n")
