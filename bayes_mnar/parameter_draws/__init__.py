"""Where parameter values come from when there is no posterior, and the draws that all become."""
