"""Label propagation: from marks and weak labels to a label and a confidence for each spot."""
