"""`edgevs run`: the clocks, sockets and outputs around the pipeline."""
