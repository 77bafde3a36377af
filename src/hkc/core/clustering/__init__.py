"""What both methods share: their interface, the tree, and samples of spots."""
