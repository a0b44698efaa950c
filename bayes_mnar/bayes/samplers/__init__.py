"""The samplers, and the choice between them."""
