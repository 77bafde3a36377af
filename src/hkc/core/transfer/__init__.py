"""Label transfer: a model of an annotated reference, and the weak labels that it gives a query."""
