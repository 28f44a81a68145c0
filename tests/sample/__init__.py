"""Weight matrices, in every form and layout."""
