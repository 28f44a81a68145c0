"""What every family of schemes is made of, and the protocol through which the driver enters it."""
