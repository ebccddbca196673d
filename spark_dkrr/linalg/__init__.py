"""Ridge paths, tiled kernel products, neighbours and projections: arrays in, arrays out."""
