"""Noise levels and constant parameters, from logs."""
