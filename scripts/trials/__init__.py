"""The plants of the calibration, and what is measured on them."""
