"""AFNI's real-time protocols: images in, motion out. docs/afni.md describes both."""
