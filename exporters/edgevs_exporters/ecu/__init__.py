"""C for a control unit: the hand-written library of c/, driven by tables generated from a bundle."""
