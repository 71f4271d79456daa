"""Methods that learn a venue from a survey: cells, fingerprints and small networks."""
