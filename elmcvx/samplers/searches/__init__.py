"""Tools that look for regions and modes. None is public."""
