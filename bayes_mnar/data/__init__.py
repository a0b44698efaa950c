"""A study's checked rows, its survey design, and the record in which it is stored."""
