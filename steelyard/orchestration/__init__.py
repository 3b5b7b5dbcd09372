"""Starting flows: from a command or a program, on a schedule, and with a server to record them."""
