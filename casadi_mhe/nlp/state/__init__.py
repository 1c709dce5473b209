"""What lasts from one sample to the next, and how it is saved."""
