"""How often the lack-of-fit check warns, and the Type I error with and without its proposed terms.

The mechanism is MAR with a term in x^2, which the planned missingness model omits. x is standard
normal, n is 2,000, and c1 is 0.3. There are 1,000 generated studies for each coefficient of x^2.
Weaker curvature escapes the check more often, and can still raise the Type I error.
"""

import argparse
from functools import partial
from unittest import mock

from repeated import disable_checks, repeat_studies
from scipy import stats

import bayes_mnar as bm

PLANNED_MODEL = bm.SelectionModel("y ~ x")
CURVED_MODEL = bm.SelectionModel("y ~ x + I(x**2)")


def simulate_study(truth: bm.Scenario, seed: int) -> dict[str, bool]:
    """Whether the check warns, and whether the test rejects without and with its terms."""
    data, complete = truth.generate(seed=seed)
    check = bm.check(PLANNED_MODEL, data)
    plan = bm.draw_plan(bm.Region({}), data, model=PLANNED_MODEL, c1=0.3, id="id", seed=seed)
    recovered = complete.loc[plan.contacts.index]
    mechanisms = {"planned": None, "mended": check.mended_model.missingness}
    tests = {
        name: bm.mnar_test(plan, recovered, missingness=terms) for name, terms in mechanisms.items()
    }
    return {"fires": check.lack_of_fit} | {name: test.rejected for name, test in tests.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=1000)
    n_studies = parser.parse_args().studies
    disable_checks()  # `check` still runs its own.
    mock.patch(
        "bayes_mnar.analysis.hypothesis.mnar_test.run_model_checks", lambda *_, **__: ()
    ).start()
    # The outcome is curved in x too, so the omitted term is mistaken for an effect of y.
    for quadratic_coefficient in (0.0, 0.15, 0.3):
        truth = bm.Scenario(
            CURVED_MODEL,
            [0, 1, 0.5],
            1,
            [-1.2, 0.5, quadratic_coefficient],
            [0],
            {"x": stats.norm()},
            2000,
        )
        warning_rate, planned_error, extended_error = repeat_studies(
            partial(simulate_study, truth), n_studies
        ).mean()
        print(
            f"MAR with {quadratic_coefficient} x^2 in the log odds, {n_studies} studies: "
            f"the check warns in {warning_rate:.3f}; "
            f"Type I error {planned_error:.3f} as planned, "
            f"{extended_error:.3f} with the proposed terms",
            flush=True,
        )


if __name__ == "__main__":
    main()
