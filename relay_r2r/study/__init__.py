"""Monte Carlo over many devices."""
