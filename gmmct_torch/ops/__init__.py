"""Plain, differentiable torch: color, palettes, neighbors, tables and filters."""
