"""What follows a run from outside the loop: its events and their dispatcher, its summary and its advice."""
