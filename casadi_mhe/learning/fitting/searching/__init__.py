"""What one search is made of: its unknowns, their likelihood, the descent, and how sure its result is."""
