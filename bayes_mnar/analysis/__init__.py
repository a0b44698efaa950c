"""What follows from a follow-up: the test, the estimates and the imputations."""
