"""From what was read to what is stored: input, graph, embedding, model, result."""
