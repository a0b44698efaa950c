"""Questions that take many designs: comparisons, budgets, detectable effects, prior sensitivity."""
