"""What is measured on the regions: their patches and their margins."""
