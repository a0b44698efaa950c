"""The guards: what is checked before money is spent, and when the answers come back."""
