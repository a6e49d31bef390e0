"""Recording a run, judging it and storing it."""
