"""What is measured on the regions: their pieces and their margins."""
