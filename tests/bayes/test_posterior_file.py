"""Saving and reopening a posterior."""

import datetime
import sys
from pathlib import Path

import dateutil.tz
import h5py
import numpy as np
import pandas as pd
import pytest
from bayes_support import assert_same_law, follow_up_posterior, generate_study, tabulate_draws

from bayes_mnar.bayes import compat, fit, load_posterior
from bayes_mnar.errors import FileError
from bayes_mnar.model.priors import Prior
from bayes_mnar.model.selection import SelectionModel

DAYS = pd.date_range("2020-03-01", periods=120)


def localise_with_dateutil(zone):
    try:
        return DAYS.tz_localize(f"dateutil/{zone}")
    except AttributeError:
        reason = "This pandas cannot read the time zone files of this dateutil."
        return pytest.param(None, marks=pytest.mark.skip(reason=reason))


@pytest.mark.slow
@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"{i:04d}é" for i in range(120)], name="id"),
        pd.MultiIndex.from_arrays([np.arange(120) // 2, ["a", "b"] * 60], names=["home", None]),
        DAYS.tz_localize("Europe/London"),
        localise_with_dateutil("Europe/London"),
        DAYS.tz_localize(datetime.timezone(-datetime.timedelta(hours=3, minutes=30))),
        DAYS.tz_localize(dateutil.tz.tzoffset(None, 3600)),
    ],
)
def test_round_trip_keeps_the_rows_and_refits_to_the_same_draws(index, tmp_path):
    data = generate_study(120)[0].set_axis(index)
    data["a/b"] = pd.Categorical(["z", "k", 3] * 40, ["z", 3, "k"])
    model = SelectionModel("y ~ bs(x, df=4) + C(`a/b`)", "x + y", "probit")
    priors = {"psi": Prior("Normal", mu=[-0.1], sigma=0.1)}
    saved = fit(model, data, priors=priors, draws=50, method="laplace", seed=2**70)
    loaded = load_posterior(saved.save(tmp_path / "posterior.nc"))
    assert list(map(str, loaded.study.row_labels)) == list(map(str, index))
    assert loaded.study.row_labels.names == index.names
    assert loaded.study.frame.equals(saved.study.frame) and loaded.priors == priors
    assert loaded.diagnostics.equals(saved.diagnostics) and repr(loaded) == repr(saved)
    np.testing.assert_allclose(tabulate_draws(loaded.refit()), tabulate_draws(saved))


@pytest.mark.slow
def test_round_trip_keeps_the_follow_up_and_arviz_reads_the_file(tmp_path):
    path = follow_up_posterior().save(tmp_path / "posterior.nc")
    loaded, priors = load_posterior(path), {"lam": {"x": Prior("Normal")}}
    assert loaded.corrected().to_frame().equals(follow_up_posterior().corrected().to_frame())
    assert np.array_equal(
        loaded.reweighting(priors)[0], follow_up_posterior().reweighting(priors)[0]
    )
    psi = compat.import_arviz().from_netcdf(path)["posterior"]["psi"].sel(psi_term="y")
    assert np.array_equal(psi.to_numpy().ravel(), follow_up_posterior().draws.psi[:, 0])


@pytest.mark.parametrize("version", [1, 2, 3])
def test_released_versions_still_open(version):
    """Each file was saved from a follow-up of `generate_study(120)`."""
    loaded = load_posterior(Path(__file__).parents[1] / "fixtures" / f"posterior_v{version}.nc")
    assert len(loaded.study) == 120 and loaded.augmented is not None
    fresh = loaded.refit(draws=500)
    assert_same_law(tabulate_draws(loaded), tabulate_draws(fresh))
    assert_same_law(loaded.first_step, fresh.first_step)


def test_files_are_not_overwritten_and_bad_ones_are_named(tmp_path):
    path = follow_up_posterior().save(tmp_path / "posterior.nc")
    with pytest.raises(FileError, match="already exists"):
        follow_up_posterior().save(path)
    with h5py.File(path, "r+") as file:
        file["posterior/sigma"][0, 0] = 9.0
    with pytest.raises(FileError, match="checksum"):
        load_posterior(path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 4
    with pytest.raises(FileError, match="Upgrade"):
        load_posterior(path)
    with h5py.File(path, "r+") as file:
        del file.attrs["format"]
    with pytest.raises(FileError, match="not a saved posterior"):
        load_posterior(path)
    intact = follow_up_posterior().save(path, overwrite=True).read_bytes()
    for content in (intact[: len(intact) // 2], b"id,y\n1,2\n"):
        path.write_bytes(content)
        with pytest.raises(FileError, match="damaged"):
            load_posterior(path)
    with pytest.raises(FileError, match="no file"):
        load_posterior(tmp_path / "other.nc")
    assert [entry.name for entry in tmp_path.iterdir()] == ["posterior.nc"]


def test_a_missing_library_is_not_called_a_damaged_file(tmp_path, monkeypatch):
    path = follow_up_posterior().save(tmp_path / "posterior.nc")
    monkeypatch.setitem(sys.modules, "h5netcdf", None)
    with pytest.raises(FileError, match="pip install --upgrade h5netcdf"):
        load_posterior(path)
