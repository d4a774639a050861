"""How regimes move."""
