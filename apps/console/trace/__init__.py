"""Where did my message go? `search` finds the rows, and `stories` tells what became of each."""
