"""Properties, through the public checks and the textbook."""
