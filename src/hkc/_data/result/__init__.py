"""What the data say: the regions and their tree, as plain values."""
