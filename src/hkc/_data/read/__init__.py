"""From an AnnData or a SpatialData to the input of a call."""
