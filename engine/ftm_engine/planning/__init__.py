"""Planning a venue: bounds on the error, faults of a layout, placement and capacity."""
