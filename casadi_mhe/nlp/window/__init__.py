"""Samples, nodes, and the model between them."""
