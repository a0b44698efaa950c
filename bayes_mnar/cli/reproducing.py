"""The command `reproduce`."""


def reproduce() -> None:
    """Write tables and plots of the paper's results."""
