"""Intel's two reference engines, reproduced to the centimetre, oddities included."""
