"""Where the cancer is, from expression programmes and inferred copy number."""
