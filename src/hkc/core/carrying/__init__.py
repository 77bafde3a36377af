"""A model of one annotated study, which names other sections without its spots."""
