"""Locally optimal designs at a guessed psi, beside the robust one."""

import numpy as np
import pytest

import bayes_mnar as bm


def test_a_right_guess_gives_nearly_the_design_that_knows_the_truth(example1, posterior1):
    design, best = bm.local_design(posterior1, 0.3, psi=-0.15), bm.local_design(example1, 0.3)
    assert bm.evaluate(example1, design).power > best.power - 0.03
    # The study's own missing units and residuals move the promise a little.
    assert design.power == pytest.approx(best.power, abs=0.1)
    assert any("psi = -0.15" in note for note in design.notes)


def test_a_scenario_keeps_its_other_values(example1):
    guessed, expected = (
        bm.local_design(example1, 0.3, psi={"y": 0.2}),
        bm.local_design(example1.replace(psi=[0.2]), 0.3),
    )
    assert (guessed.region, guessed.power) == (expected.region, expected.power)


@pytest.mark.slow
def test_one_call_compares_and_plots_a_range_of_guesses(posterior1):
    guesses = np.linspace(-0.3, 0.6, 4)
    comparison = bm.compare_designs(posterior1, c1=0.3, psi=guesses, efficiency=False)
    power = comparison.table["power"]
    assert list(power.index[:3]) == ["robust", "local: psi = -0.3", "local: psi = 0"]
    assert (
        comparison.designs["local: psi = 0.6"].rule
        == bm.evaluate(posterior1, bm.local_design(posterior1, 0.3, psi=guesses[-1])).rule
    )
    curve, robust, random = comparison.plot().lines
    np.testing.assert_allclose(curve.get_xydata(), np.c_[guesses, power.iloc[1:5]], atol=1e-12)
    assert (robust.get_ydata()[0], random.get_ydata()[0]) == (power["robust"], power["random"])


def test_unusable_guesses_are_refused(example1):
    with pytest.raises(bm.MnarError, match="psi needs 1 finite number"):
        bm.local_design(example1, 0.3, psi=[0.1, 0.2])
    with pytest.raises(bm.MnarError, match="needs one source"):
        bm.compare_designs([example1, example1], c1=0.3, psi=[0.1])
