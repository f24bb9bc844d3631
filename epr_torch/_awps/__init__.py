"""Step 2: the geometry of AWPS, from regions to a granularity, to steps and counts, to pairs."""
