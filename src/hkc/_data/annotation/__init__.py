"""What the user says: names, how they nest, and the steps that change them."""
