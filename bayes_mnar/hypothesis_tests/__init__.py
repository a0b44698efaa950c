"""The binary regression fit and the likelihood ratio test, on arrays."""
