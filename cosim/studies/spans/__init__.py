"""Cut a long run into spans, run them side by side, and join them."""
