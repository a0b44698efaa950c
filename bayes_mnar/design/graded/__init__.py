"""The rule that gives each unit its own rate, and the search for the best one."""
