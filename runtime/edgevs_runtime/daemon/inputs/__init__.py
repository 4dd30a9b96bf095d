"""Where frames come from: channels that reopen themselves, and their frames in the order of time."""
