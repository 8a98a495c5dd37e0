"""`fjdgd fit`: from a table to tuned personal models, and a verdict for each site."""
