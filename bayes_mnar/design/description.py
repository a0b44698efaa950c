"""A design in words and in a table. Nothing here runs a search."""

import pandas as pd

from bayes_mnar.design.favoured import in_words
from bayes_mnar.design.graded import refusal
from bayes_mnar.design.performance import Performance
from bayes_mnar.design.problem import EVERYONE


def title(design: Performance) -> str:
    """One line that names the design."""
    count = len(design.problem)
    over = f" over {count:,} {'draws' if design.problem.sampled else 'scenarios'}" * (count > 1)
    if design.searched is None:
        return f"Design with {design.budget}, evaluated{over}: {design.rule}"
    paper = f"{design.algorithm}{'b' if design.model.g.is_logit else 'a'}"
    how = f"Algorithm {paper}" if design.shape == "cuboid" else "graded"
    kind = "Robust" if count > 1 else "Locally optimal"
    return f"{kind} design ({how}, {design.risk.name}{over}, {design.budget}): {design.rule}"


def _row(design: Performance) -> dict[str, float | None]:
    row: dict[str, float | None] = {"power": design.power}
    if len(design.problem) > 1:
        row["power 5%"], row["power 95%"] = design.power_interval()
    row |= {"noncentrality": design.noncentrality, "variance": design.variance}
    return row | {"c2": design.c2, "c_star": design.c_star, "recovered": design.n_recover}


def table(design: Performance) -> pd.DataFrame:
    """The design beside random recovery."""
    rows = {"this design": _row(design), "random recovery": _row(design.random)}
    return pd.DataFrame(rows, dtype=float).T


def conclusion(design: Performance) -> str:
    """Whom to follow up, and what that gains."""
    many, baseline = len(design.problem) > 1, design.random.power
    who = f"at random where {design.rule}" if design.rule != EVERYONE else "at random"
    who = who if design.shape == "cuboid" else "with graded chances"
    text = (
        f"Follow up about {design.n_recover:,.0f} missing units {who}. The test at the "
        f"{design.problem.alpha:.3g} level then has {'expected ' * many}power {design.power:.3f}, "
        f"against {baseline:.3f} with random recovery."
    )
    if design.searched is not None and design.problem.sampled and design.criterion_se is not None:
        form = design.risk.objective.graded_form * (design.shape == "graded")
        text += (
            f" The {design.risk.name}{form} is {design.criterion:.4g} (Monte Carlo error "
            f"{design.criterion_se:.2g})."
        )
    if design.problem.enlarges_by_scenario and design.shape == "cuboid":
        if design.share_capped > 0:
            text += (
                f" Under {design.share_capped:.0%} of the scenarios the region holds too few "
                "missing units, and is enlarged as a plan would enlarge it."
            )
    elif many and design.share_capped > 0:
        text += (
            f" Under {design.share_capped:.0%} of the draws the budget exceeds the missing "
            "units expected there, and all of them are recovered."
        )
    if design.shape == "graded":
        return f"{text} {in_words(design.favoured())} The duality gap is {design.duality_gap:.4%}."
    if design.searched is not None and not refusal(design.problem):
        text += " A graded design (shape='graded') may add to this power."
    return text
