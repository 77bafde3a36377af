"""H-KC as published: as many cores as regions, and a tree over those."""
