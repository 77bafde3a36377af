"""From an embedding to feature maps."""
