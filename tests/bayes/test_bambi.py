"""`from_predictive` on Bambi's own output, for every kind of outcome. The rows are generated."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_mnar as bm

RNG = np.random.default_rng(1)
X = RNG.normal(size=300)
LATENT, IS_OBSERVED = 1.5 * X + RNG.logistic(size=300), RNG.random(300) < 0.7
CODE, YES = np.digitize(LATENT, [-2, -0.5, 0.5, 2]), (LATENT > 1).astype(int)
WORDS = ["poor", "fair", "good", "great", "best"]
# The column, the scores that it stands for, our family and Bambi's.
OUTCOMES = {
    "1 to 5": (CODE + 1, CODE + 1, "ordinal", "cumulative"),
    "1 to 5 as normal": (CODE + 1, CODE + 1, "normal", "cumulative"),
    "uneven": (CODE**2, CODE**2, "ordinal", "cumulative"),
    "words": (pd.Categorical.from_codes(CODE, WORDS, True), CODE + 1, "ordinal", "cumulative"),
    "no and yes": (np.array(["no", "yes"])[YES], YES, "bernoulli", "bernoulli"),
    "0 and 1": (YES, YES, "bernoulli", "bernoulli"),
    "count": (count := RNG.poisson(np.exp(X / 2)), count, "negative-binomial", "poisson"),
    "normal": (LATENT, LATENT, "normal", "gaussian"),
}


def assert_predicts(predicted, column, scores, family):
    data = pd.DataFrame({"x": X, "y": pd.Series(column).where(IS_OBSERVED)})
    with warnings.catch_warnings(action="ignore", category=bm.MnarWarning):
        model = bm.SelectionModel("y ~ x", family=family)
        posterior = bm.from_predictive(model, data, predicted, draws=25, seed=1)
    f0 = posterior.draws.respondents
    means = (f0.y * np.exp(f0.log_weight)).sum(axis=0)
    assert abs((means - scores)[IS_OBSERVED].mean()) < 3 * np.std(scores) / np.sqrt(
        IS_OBSERVED.sum()
    )
    assert np.corrcoef(means, X)[0, 1] > 0.8
    return posterior


@pytest.mark.slow
@pytest.mark.parametrize("name", OUTCOMES)
def test_bambi_s_draws_are_read_as_the_outcome_s_scores(name):
    import bambi
    import pytensor

    column, scores, family, bambi_family = OUTCOMES[name]
    rows = pd.DataFrame({"x": X, "y": column})
    if bambi_family == "cumulative":
        rows["y"] = pd.Categorical(rows["y"], ordered=True)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        model = bambi.Model("y ~ x", rows[IS_OBSERVED], family=bambi_family)
        idata = model.fit(draws=40, tune=40, chains=1, inference_method="pymc", random_seed=1)
        idata = model.predict(idata, kind="response", data=rows, inplace=False, random_seed=1)
    draws = idata["posterior_predictive"]["y"]
    for predicted in (idata, draws, draws.to_numpy()):
        assert_predicts(predicted, column, scores, family)


@pytest.mark.parametrize("name", ["1 to 5", "1 to 5 as normal", "words", "no and yes"])
def test_codes_in_a_plain_array_are_matched_with_a_note(name):
    latent = 1.5 * X + np.random.default_rng(2).logistic(size=(300, 300))
    codes = latent <= 1 if name == "no and yes" else np.digitize(latent, [-2, -0.5, 0.5, 2])
    posterior = assert_predicts(codes, *OUTCOMES[name][:3])
    assert any("were matched to the respondents' 'y': 0 as" in note for note in posterior.notes)


def test_scores_are_left_alone_and_two_numbers_are_read_as_the_column_s():
    yes = 1.5 * X + np.random.default_rng(2).logistic(size=(300, 300)) > 1
    assert not any(
        "matched" in note for note in assert_predicts(yes, YES + 1, YES, "bernoulli").notes
    )
    assert_predicts(yes + 1, YES + 1, YES, "bernoulli")
