"""``match="distribution"``: a transport onto the example's colors, then the EM."""
