"""What every other folder needs: errors, progress, names, and safe reading and writing of files."""
