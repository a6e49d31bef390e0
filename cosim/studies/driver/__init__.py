"""Share out the tasks of any study, and keep each as it finishes."""
