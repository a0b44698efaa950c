"""The model of `bayes.bias` in PyMC."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_mnar.bayes.bias import CENTRED, SCALE_SPREAD, BiasModel
from bayes_mnar.bayes.models.pymc_models import stated_variable
from bayes_mnar.model.priors import EMPIRICAL_NU, EMPIRICAL_SCALE


def pymc_model(source: BiasModel) -> pm.Model:
    """The variables mean, bias, psi and psi_unanswered run along the dimension outcome."""
    with pm.Model(coords={"outcome": list(source.curves)}) as model:
        if source.sharing:
            scale = pm.LogNormal("scale", np.log(EMPIRICAL_SCALE), SCALE_SPREAD)
        rows = []
        for k, curve in enumerate(source.curves.values()):
            if k in source.sharing:
                psi = pm.StudentT(f"psi_{k}", nu=EMPIRICAL_NU, sigma=scale / curve.spread)
            else:
                psi = stated_variable(f"psi_{k}", [curve.prior(source.priors[k])])
            other = pt.zeros(())
            if (belief := source.unanswered[k]) is not None:
                other = stated_variable(f"psi_unanswered_{k}", [curve.prior(belief)])
                other = other + psi if belief == CENTRED else other
            seen, unseen = curve.bias(psi, pt.sigmoid), curve.unseen(psi, other, pt.sigmoid)
            rows.append((psi, other, seen, unseen))
        psi, other, seen, unseen = (pt.stack(column) for column in zip(*rows, strict=True))
        pm.MvNormal(
            "estimated_bias", seen, source.bias_covariance, observed=source.bias, dims="outcome"
        )
        centre, root = source.level
        level = centre + pt.dot(root, pm.Normal("level_error", shape=len(centre)))
        low, high = np.transpose([curve.limits for curve in source.curves.values()])
        mean = pt.clip(level + source.slope * seen + unseen, low, high)
        named = {"mean": mean, "bias": seen - unseen, "psi": psi, "psi_unanswered": other}
        for name, value in named.items():
            pm.Deterministic(name, value, dims="outcome")
    return model
