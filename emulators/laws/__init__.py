"""Distribution functions, densities, quantiles and shortfalls of the built-in families, in standard units."""
