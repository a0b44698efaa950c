"""The plan, and the record of what came of it."""
