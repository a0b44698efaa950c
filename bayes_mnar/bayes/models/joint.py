"""The joint likelihood of a study, in the fastest form that its family has."""

from bayes_mnar.bayes.models.family_likelihood import FamilyJoint
from bayes_mnar.bayes.models.likelihood import JointLikelihood
from bayes_mnar.bayes.models.normal_likelihood import NormalJoint
from bayes_mnar.bayes.models.observations import Observations
from bayes_mnar.model.families import Normal


def joint_likelihood(observed: Observations) -> JointLikelihood:
    """The likelihood of all that is known of every unit."""
    family = observed.standard.study.model.outcome_family
    return NormalJoint(observed) if family == Normal() else FamilyJoint(observed)
