"""The ways in which programs write that there is no value."""

from string import ascii_lowercase

# The spellings are listed, because "Na" and "Nan" are names, and "None" and "-" are answers.
MARKERS = frozenset(
    {"", ".", "NA", "na", "N/A", "n/a", "N/a", "n.a.", "N.A.", "NaN", "nan", "NAN", "<NA>"}
    | {"NULL", "null", "\\N", "#N/A", "#NULL!"}
    | {f".{letter}" for letter in ascii_lowercase + ascii_lowercase.upper()}
)
