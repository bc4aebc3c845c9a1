"""The point that auto recommends, and its prices and derivatives."""
