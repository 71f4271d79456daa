"""`ftm demo`: a mock office, recorded, normalised and tracked."""
