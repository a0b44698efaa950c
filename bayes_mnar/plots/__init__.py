"""Plots drawn from plain tables. Each takes and returns Matplotlib axes."""
