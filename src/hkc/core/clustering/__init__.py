"""From feature maps to regions and their tree."""
