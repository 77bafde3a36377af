"""From positions to a graph, and work on that graph."""
