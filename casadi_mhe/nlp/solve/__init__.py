"""The optimum of one window."""
