"""The plan: drawing it, storing it, joining recovered values, testing and updating."""
