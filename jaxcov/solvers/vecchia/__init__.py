"""Vecchia's nearest-neighbour approximation."""
