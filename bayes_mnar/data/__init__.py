"""A study's checked rows, and what became of them in the follow-up."""
