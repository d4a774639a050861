"""What a fit may change, and its map to unconstrained numbers."""
