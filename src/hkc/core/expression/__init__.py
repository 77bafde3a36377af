"""From expression values to node attributes."""
