"""What the viewer writes down, and how it comes back into an AnnData."""
