"""Mathematics, tables and plots. Nothing here computes an estimate."""
