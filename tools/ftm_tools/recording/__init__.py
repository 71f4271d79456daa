"""Making a recording from a terminal. `ftmd.dataset` has the dataset itself."""
