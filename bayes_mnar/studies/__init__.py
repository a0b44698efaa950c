"""What runs the design, the fit or the test many times."""
