"""Estimates that rest on the known chances of recovery, and not on the mechanism."""
