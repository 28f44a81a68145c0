"""The thesis's family of schemes, A, A3 and B, and the variational bound that B rests on."""
