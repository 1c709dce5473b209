"""A problem, its scenario and its log."""
