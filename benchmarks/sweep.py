"""The time of a sensitivity analysis over ten priors on psi, against one fit and design.

The study is generated from Example 1.
"""

from timing import make_row, time_calls

import bayes_mnar as bm


def run(quick: bool) -> list[dict]:
    """The sweep's time includes the one fit that it starts from."""
    truth = bm.load_scenario("example1")
    data = truth.generate(seed=1)[0]
    priors = bm.prior_grid("psi", "Normal", mu=[-0.2, -0.1, 0, 0.1, 0.2], sigma=[0.05, 0.15])

    def sweep_priors() -> object:
        return bm.prior_sensitivity(bm.fit(truth.model, data, seed=1), priors, c1=0.3)

    def design_once() -> object:
        return bm.robust_design(bm.fit(truth.model, data, seed=1), c1=0.3)

    sweep_time, single_time = time_calls(sweep_priors, design_once, rounds=1 if quick else 5)
    return [
        make_row(
            "10 priors on psi, against one fit and design", sweep_time, single_time, "s", "<= 3"
        )
    ]
