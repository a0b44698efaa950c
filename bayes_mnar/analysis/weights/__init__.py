"""A weighted file for analysts: one weight for all outcomes, and its replicates."""
