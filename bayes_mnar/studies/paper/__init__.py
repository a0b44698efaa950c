"""The results of Noonan, Adediran, Mitra and Biedermann, computed anew."""

from bayes_mnar.studies.paper.run import SECTIONS, Reproduction, reproduce

__all__ = ["SECTIONS", "Reproduction", "reproduce"]
