"""The joint likelihood of a study, in the fastest form that its family has."""

from bayes_mnar.bayes.models.likelihood import JointLikelihood
from bayes_mnar.bayes.models.normal_likelihood import NormalJoint
from bayes_mnar.bayes.models.observations import Observations


def joint_likelihood(observed: Observations) -> JointLikelihood:
    """The likelihood of all that is known of every unit."""
    return NormalJoint(observed)
