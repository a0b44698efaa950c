"""The augmented sample as the tests take it, with the flexible terms of the score test."""

import numpy as np

from bayes_mnar.checks.guards import fit_of_w
from bayes_mnar.checks.lack_of_fit import mended_w
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.inference.lrt import BinarySample
from bayes_mnar.inference.methods import flexible_terms, sample_of


def planned_sample(follow_up: FollowUp) -> BinarySample:
    """The augmented sample with the model's own w and z."""
    sample = follow_up.augmented
    return sample_of(sample.study, sample.rows, *sample.w_and_z, offset=sample.offset)


def flexible_sample(follow_up: FollowUp) -> BinarySample:
    """The same with more terms after w, those that the guard on w proposes among them."""
    binary, sample, study = planned_sample(follow_up), follow_up.augmented, follow_up.study
    events = float(min(sample.missing.sum(), (~sample.missing).sum()))
    parts = [binary.w, flexible_terms(study.units.take(sample.rows), events)]
    if proposed := fit_of_w(study).proposed:
        mended = mended_w(study, proposed, sample.frame)
        parts += [] if mended is None else [mended]
    return binary._replace(w=np.vstack(parts))
