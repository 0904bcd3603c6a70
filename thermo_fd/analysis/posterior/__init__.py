"""The posterior of a fit's parameters, by adaptive importance sampling that checks itself."""
