"""What the verbs share: preparing the task, the plan, candidates and the result."""
