"""The results of Noonan, Adediran, Mitra and Biedermann, computed anew."""

from bayes_mnar.paper.reproduction import SECTIONS, Reproduction, reproduce

__all__ = ["SECTIONS", "Reproduction", "reproduce"]
