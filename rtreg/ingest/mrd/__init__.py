"""MRD (ISMRMRD) image streams. docs/mrd.md describes what is taken."""
