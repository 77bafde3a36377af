"""What else is known of the spots, as further columns."""
