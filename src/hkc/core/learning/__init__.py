"""From the names of a few spots to the names of all."""
