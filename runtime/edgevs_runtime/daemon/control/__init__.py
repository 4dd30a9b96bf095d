"""The socket on which other programs talk to a running daemon, from both ends."""
