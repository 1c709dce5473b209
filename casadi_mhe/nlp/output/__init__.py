"""Covariances and results."""
