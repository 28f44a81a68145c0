"""Stage 9, doubt it: measures of a fit's health, and the warnings that follow from them."""
