"""Plain, differentiable torch: color, palettes, neighbors, LUTs and filters."""
