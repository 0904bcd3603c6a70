"""Statistics by sampling, on the case itself or with its coarser twins as levels, where polynomials cannot serve."""
