"""Find: draws of the prior, and climbs from them and from other promising points to optima."""
