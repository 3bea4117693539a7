"""`Problem`: what a user asks for, and the task that is made of it."""
