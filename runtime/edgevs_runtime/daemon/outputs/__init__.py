"""Where readings go: stdout, files, CAN frames, and the metrics that count them."""
