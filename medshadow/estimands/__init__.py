"""What is estimated: one short declaration for each kind of effect."""
