"""From expression values to an embedding."""
