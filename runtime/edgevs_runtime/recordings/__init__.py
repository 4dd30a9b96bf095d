"""Users' files, logs and tables alike, as drives."""
