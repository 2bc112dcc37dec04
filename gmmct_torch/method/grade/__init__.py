"""``match="grade"``: the EM with its centers riding on one smooth LUT."""
