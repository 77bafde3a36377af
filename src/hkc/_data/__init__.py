"""The only code that reads and writes AnnData and SpatialData."""
