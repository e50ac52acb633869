"""What can be known without sampling: the master equation, and the paper's assumptions."""
