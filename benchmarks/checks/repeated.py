"""Helpers of the long checks: running many studies on every core, and hiding real outcomes."""

import os
import warnings
from collections.abc import Callable
from multiprocessing import get_context
from unittest import mock

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd

import bayes_mnar as bm

_task: Callable[[int], dict] | None = None


def disable_checks() -> None:
    """Skip the diagnostics, which only warn and would take most of the time."""
    warnings.simplefilter("ignore", bm.MnarWarning)
    for name in ("draw_contacts.run_model_checks", "recording.check_answers"):
        mock.patch(f"bayes_mnar.fieldwork.{name}", lambda *_, **__: ()).start()
    mock.patch(
        "bayes_mnar.fieldwork.draw_contacts.build_design_record", lambda *_, **__: {"notes": []}
    ).start()
    mock.patch("bayes_mnar.bayes.fitting.warn_of_better_family", lambda study: None).start()


def _run_task(seed: int) -> dict:
    return _task(seed)


def _use_one_thread() -> None:
    mock.patch("bayes_mnar.numerics.workers.count_cores", lambda: 1).start()


def repeat_studies(simulate_study: Callable[[int], dict], n_studies: int) -> pd.DataFrame:
    """A row for each of the seeds 0 to n_studies - 1. Workers are forked, so it needs POSIX."""
    global _task
    _task, first_result = simulate_study, simulate_study(0)
    with get_context("fork").Pool(initializer=_use_one_thread) as pool:
        return pd.DataFrame(
            [
                first_result,
                *pool.map(_run_task, range(1, n_studies), chunksize=5 if n_studies > 50 else 1),
            ]
        )


def hide_outcomes(
    rows: pd.DataFrame, outcome: str, log_odds, rng: np.random.Generator
) -> pd.DataFrame:
    """The rows, with outcomes hidden at these log odds."""
    missing = rng.logistic(size=len(rows)) < np.asarray(log_odds)
    return rows.assign(**{outcome: rows[outcome].mask(missing)})


def standardise(column: pd.Series) -> pd.Series:
    """Subtract the column's mean, and divide by its standard deviation."""
    return (column - column.mean()) / column.std()


def format_shares(table: pd.DataFrame) -> str:
    """Each column's mean, with its standard error."""
    columns = table.astype(float).items()
    return ", ".join(f"{name} {values.mean():.3f} ({values.sem():.3f})" for name, values in columns)
