"""Sources of parameter values besides a posterior, and the `Draws` that every source becomes.

Start reading at `draws.py`.
"""
