"""What the user describes: a model and its settings."""
