"""Who is complete: the odds of each pattern, their instruments, and the scores they give."""
