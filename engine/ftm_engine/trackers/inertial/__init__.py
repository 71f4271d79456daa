"""Walking by a phone's own sensors, alone and fused with Wi-Fi, the map and GNSS."""
