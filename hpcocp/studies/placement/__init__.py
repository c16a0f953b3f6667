"""Where sensors best determine the uncertain parameters."""
