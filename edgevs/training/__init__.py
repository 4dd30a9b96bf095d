"""From examples to a trained model. `run.train` is the way in."""
