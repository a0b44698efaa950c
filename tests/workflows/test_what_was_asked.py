"""Designs and budgets print what was asked for, and nothing else."""

import pytest

import bayes_mnar as bm
from bayes_mnar.design.description import list_key_sentences
from bayes_mnar.display import format_cells

TRUTH = bm.load_scenario("example1")
SUMMARY = bm.Scenario.from_summary(n=2000, response_rate=0.5, prevalence=0.3)


def read_all_text(result):
    """Return the printout and the conclusion, without line breaks."""
    return " ".join(f"{result} {result.conclusion()}".split())


@pytest.fixture(scope="module")
def posterior():
    data, _ = TRUTH.generate(seed=1)
    return bm.fit(TRUTH.model, data, draws=25, method="laplace", seed=1)


def test_a_budget_for_a_margin_gives_no_power():
    text = read_all_text(bm.required_budget(TRUTH, margin=0.52))
    assert "margin of error" in text
    assert "power" not in text


@pytest.mark.parametrize(
    "options",
    [{"shape": "graded"}, {"purpose": "both"}, {"effect": 0.3, "target": "y ~ x"}],
)
def test_a_budget_for_power_gives_no_margin(options):
    text = read_all_text(bm.required_budget(TRUTH, 0.6, replicates=0, **options))
    assert "power" in text
    assert "margin" not in text


def test_an_unreachable_power_gives_no_margin_of_error(posterior):
    with pytest.warns(bm.MnarWarning, match="cannot be reached"):
        budget = bm.required_budget(posterior, 0.99, replicates=0)
    assert "margin of error" not in " ".join(budget.details().split())
    assert list(budget.brief().index) == ["every missing unit"]


def test_a_region_says_only_that_it_gives_no_estimate(posterior):
    text = read_all_text(bm.robust_design(posterior, c1=0.2))
    assert "gives no estimate for the whole sample" in text
    assert "margin" not in text


def test_a_design_for_the_test_prints_its_power_under_both_priors(posterior):
    design = bm.robust_design(posterior, c1=0.2, shape="graded")
    (sentence,) = list_key_sentences(design)
    assert f"{design.power:.3f}" in sentence
    assert f"{design.empirical_power:.3f}" in sentence
    assert sentence in design.conclusion()
    assert "margin" not in read_all_text(design)


def test_a_design_for_the_estimate_prints_its_margin():
    design = bm.local_design(TRUTH, c1=0.3, purpose="estimate")
    (sentence,) = list_key_sentences(design)
    assert "margin of error" in sentence
    assert sentence in design.conclusion()


def test_a_design_says_when_random_recovery_does_better():
    design = bm.evaluate(TRUTH, bm.Region({"x": (4, None)}), c1=0.1)
    assert design.power < design.random.power
    assert "Random recovery does better" in str(design)


def test_a_budget_that_equals_random_recovery_s_is_not_a_contrast():
    at_random = bm.required_budget(SUMMARY, margin=0.03)
    assert list(at_random.brief().index) == ["random recovery"]
    assert "Random recovery" not in at_random.conclusion()

    graded = bm.required_budget(TRUTH, margin=0.55)
    assert graded.table["follow-ups"].nunique() == 1
    assert "Random recovery does as well" in graded.conclusion()
    assert "Random recovery needs" not in graded.conclusion()


def test_a_wide_table_is_narrowed_and_to_frame_keeps_every_column(posterior):
    design = bm.robust_design(posterior, c1=0.2, purpose="both", waves=3)
    lines = format_cells(design.brief()).to_string().splitlines()
    assert max(map(len, lines)) <= 100
    assert {"power 5%", "recovered", "expected contacts"} <= set(design.to_frame())
