"""Which few signals each sensor needs."""
