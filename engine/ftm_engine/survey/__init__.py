"""Each station's error by place, learned from walks."""
