"""How the rows' errors go together: independent or correlated, and with any effects taken out."""
