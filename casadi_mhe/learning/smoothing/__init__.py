"""Each sample's estimate, given a whole log."""
