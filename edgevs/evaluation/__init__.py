"""What a trained model is worth: errors, intervals, leaks and baselines."""
