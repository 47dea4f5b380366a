"""Answer the control socket, and keep the changes that its requests have made."""
