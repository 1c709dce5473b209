"""The reasons for doubt."""
