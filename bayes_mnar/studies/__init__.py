"""Import paths that the manual has published. The code is in `paper` and `simulation`."""
