"""Helpers that know nothing of estimation."""
