"""The evidence from a posterior's draws: reading them, checking them, and pooling them."""
