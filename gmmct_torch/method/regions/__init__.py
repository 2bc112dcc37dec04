"""Region to region: any match, run for each pair of regions, and the results blended."""
