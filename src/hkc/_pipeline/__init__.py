"""From what was read to what is stored: input, graph, attributes, model, result."""
