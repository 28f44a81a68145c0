"""Error bars and chains."""
