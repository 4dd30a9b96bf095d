"""From users' files to the examples that training draws on."""
