"""Registration of two images of unlike contrast, by normalised mutual information."""
