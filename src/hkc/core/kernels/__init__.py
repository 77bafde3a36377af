"""From attributes to feature maps."""
