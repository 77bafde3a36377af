"""H-KC's steps in order: embedding, kernel, cores, assignment, tree."""
