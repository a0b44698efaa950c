"""Results on standard output, as text or as one JSON object. All else goes to standard error."""

import json
import math
import sys
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np


def show_warning(seen: set[str], message: Any, *_: Any, **__: Any) -> None:
    """A warning, once, and without Python's file and line."""
    if str(message) not in seen:
        seen.add(str(message))
        tell(f"Warning: {message}")


def tell(text: str) -> None:
    """Progress or a reservation."""
    print(text, file=sys.stderr, flush=True)


def say(*paragraphs: object) -> None:
    """Text for the reader: prose is wrapped, and results keep their own layout."""
    for paragraph in paragraphs:
        print(
            textwrap.fill(paragraph, 96) if type(paragraph) is str else paragraph,
            end="\n\n",
            flush=True,
        )


def emit(record: Mapping[str, Any]) -> None:
    """One JSON object, with null for a number that is not finite."""
    print(json.dumps(_plain(record), indent=2, allow_nan=False))


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)
