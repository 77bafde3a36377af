"""From what users draw and export to the spots that they mean."""
