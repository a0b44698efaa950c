"""Rewrite a message's Python names as the flags and commands of the command line.

The package's messages name an argument as ``family=`` or ``family='gamma'``, and a function as
``next_wave()``. Here those become ``--family gamma`` and ``bayes-mnar next``. A flag is named only
if the running command has it. Text in quotes is the user's own, and is left as it is.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

_OPTIONS_BY_ARGUMENT = {
    "columns": ("column",),
    "covariates": ("restrict",),
    "formula": ("formula", "target"),
    "link": ("link", "target-link"),
    "missing_codes": ("missing-code",),
    "outcomes": ("outcome",),
    "priors": ("psi-prior",),
    "quantiles": ("quantile",),
    "labels": ("label",),
    "rates": ("rate",),
    "status": ("status-column",),
    "statuses": ("status",),
}
"""The options whose names differ from the argument's. The first that a command has is used."""
_PYTHON_ONLY_ARGUMENTS = ("draws", "tune", "psi", "survey", "negligible", "unanswered")
_SAMPLERS = ("'nuts'", "'pymc'", "'laplace'")
"""These values of ``method=`` belong to `fit`, whereas the option --method chooses a test."""

_COMMAND_BY_FUNCTION = {
    "draw_plan": "plan",
    "estimate": "estimate",
    "external_follow_up": "external",
    "impute": "impute",
    "mnar_test": "test",
    "next_wave": "next",
    "required_budget": "budget",
    "weights": "weights",
    "write_report": "report",
}
_OPTION_BY_FUNCTION = {
    "auto_plan": "auto",
    "bounds": "limits",
    "declaration": "details",
    "details": "details",
}

_SIMPLIFICATIONS = (
    # Plans from earlier releases hold notes that name a flag after the argument.
    (r" \(--[\w, -]+\)", ""),
    (
        r"priors=\{'psi': Prior\('Normal', mu=([-\d.]+), sigma=([\d.]+)\)\}",
        r"priors=(\1, \2)",
    ),
    (r"priors=\{'psi': 'empirical'\}", "empirical_prior=True"),
    (r"survey=Survey\((\w+='\w+')\)", r"\1"),
    (r"link='identity'", "target_link='identity'"),
    (r"follow_up\.with_data\(data\)", "data="),
)
"""Replacements that turn a longer piece of Python into a single argument."""

_VALUE = r"""'[^']*'|"[^"]*"|True|\[[^\]]*\]|\([^)]*\)|-?\d+(?:\.\d+)?"""
_NAMES = re.compile(
    # Quoted text, a flag with its value, and an object such as Survey(...) are left as they are.
    r"""(?<![\w=])'[^']*'|(?<![\w=])"[^"]*"|--[\w-]+ \S+=\S*|\b[A-Z]\w+\([^()]*\)"""
    rf"|(?<![\w.(])(?P<argument>[a-z][a-z_\d]*)=(?:(?P<value>{_VALUE})|(?![^\s.,;:)]))"
    r"|(?<![\w.])(?P<function>[a-z_]+)\(\)"
)


@dataclass(frozen=True)
class CommandWording:
    """The names that one command's messages may use."""

    command: str
    options_by_command: Mapping[str, Collection[str]]
    """Each command's options, without their leading dashes."""

    def rewrite(self, message: str) -> str:
        """Return a message with this command's names in place of Python's."""
        for pattern, replacement in _SIMPLIFICATIONS:
            message = re.sub(pattern, replacement, message)
        return _NAMES.sub(self._rewrite_name, message)

    def _rewrite_name(self, match: re.Match[str]) -> str:
        function, argument, value = match["function"], match["argument"], match["value"]
        in_python = f"{match[0]} (in Python)"
        if function in _COMMAND_BY_FUNCTION:
            return f"bayes-mnar {_COMMAND_BY_FUNCTION[function]}"
        if function in _OPTION_BY_FUNCTION:
            return self._name_option((_OPTION_BY_FUNCTION[function],), None) or in_python
        if function or argument in _PYTHON_ONLY_ARGUMENTS or value in _SAMPLERS:
            return in_python
        if argument:
            options = _OPTIONS_BY_ARGUMENT.get(argument, (argument.replace("_", "-"),))
            return self._name_option(options, value) or match[0]
        return match[0]

    def _name_option(self, options: tuple[str, ...], value: str | None) -> str | None:
        """Name one of these options as this command's flag, or else as another command's option."""
        for command in (self.command, "plan", *self.options_by_command):
            for option in options:
                if option not in self.options_by_command[command]:
                    continue
                setting = " ".join([option, *_convert_value(option, value)])
                if command == self.command:
                    return f"--{setting}"
                setting = setting.replace(" --", " and ")
                return f"bayes-mnar {command}'s option {setting}"
        return None


def _convert_value(option: str, value: str | None) -> list[str]:
    """Return the words that follow a flag, for an argument's value as Python writes it."""
    if value is None or value == "True":
        return []
    if value[0] in "'\"":
        text = value[1:-1]
        return [text if re.fullmatch(r"[\w-]+", text) else f'"{text}"']
    items = [item.strip(" '") for item in value.strip("[]()").split(",")]
    if option == "cluster":  # This flag is repeated for each stage.
        return [" --cluster ".join(items)]
    return [",".join(items)] if value[0] == "[" else items
