"""What is known of a fit to data: how well it agrees, and how sure its parameters are."""
