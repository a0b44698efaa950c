"""A published import path of `bayes_mnar.paper`."""

from bayes_mnar.paper import SECTIONS, Reproduction, reproduce

__all__ = ["SECTIONS", "Reproduction", "reproduce"]
