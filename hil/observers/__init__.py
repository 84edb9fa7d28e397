"""What follows a run from outside the loop: its summary and its advice."""
