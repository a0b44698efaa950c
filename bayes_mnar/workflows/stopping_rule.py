"""The automatic choice of when a plan's waves stop, which `auto_plan` makes and lists."""

from collections.abc import Sequence
from typing import NamedTuple

from bayes_mnar.design.request import Purpose, StopFor
from bayes_mnar.notes import Kind, Note

_RULES_IN_WORDS = {
    "precision": "once the estimates are precise enough",
    "evidence": "once the test rejects",
}


class StoppingChoice(NamedTuple):
    """A value of ``stop_for``, and the sentence that lists it if there are waves to stop."""

    stop_for: StopFor
    choices: tuple[Note, ...]


def choose_stopping_rule(
    stated: StopFor | None, purpose: Purpose, wave_shares: Sequence[float]
) -> StoppingChoice:
    """Stop the waves of a design for the estimate for precision, unless the user `stated` a rule.

    Evidence of bias is when the corrected estimate matters most, so it is no reason to stop.
    """
    if len(wave_shares) == 1:
        return StoppingChoice(stated or "evidence", ())
    stop_for: StopFor = stated or ("precision" if purpose == "estimate" else "evidence")
    text = f"The waves stop {_RULES_IN_WORDS[stop_for]}. To change that, give stop_for=."
    return StoppingChoice(stop_for, (Note(text, Kind.CHOICE),))
