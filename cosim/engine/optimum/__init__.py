"""The central optimisers, which check the rules and the search for rest independently."""
