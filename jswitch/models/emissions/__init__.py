"""NumPyro's distributions as the emissions of a `HiddenMarkov`. Only `emission` loads without NumPyro."""
