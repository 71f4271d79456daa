"""802.11 frames: the CToA beacon, FTM frames, and the headers and files that hold them."""
