"""Remove what differs between batches within a region, and keep what differs in their make-up."""
