"""Incompressible flow: velocity CR(p, q)², pressure discontinuous P_(p-1)."""
