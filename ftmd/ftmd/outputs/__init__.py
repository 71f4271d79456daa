"""Where a client's fixes can go: JSON lines, MQTT, GeoJSON and NMEA."""
