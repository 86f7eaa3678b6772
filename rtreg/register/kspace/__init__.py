"""3D registration in k-space, after chapter 6 of Maas's thesis."""
