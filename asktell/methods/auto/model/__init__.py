"""A model of every output over the archive, and trust-region steps on it."""
