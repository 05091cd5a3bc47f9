"""What all solvers share: the problem, the stopping test, the loop and the derivative."""
