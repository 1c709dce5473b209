"""What the text of a cell means: a number, a time or a name."""
