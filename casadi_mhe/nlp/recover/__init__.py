"""Failures and restarts."""
