"""``match="nearest"``: the method of the paper."""
